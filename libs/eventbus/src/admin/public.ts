export { isEventBusAdminRoute } from './admin-route.js';
export type { AdminOptions } from './options.js';
