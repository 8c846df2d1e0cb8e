import type { DynamicModule } from '@nestjs/common';
import { optionalController } from '../nest/optional-controller.js';
import { MODULE_OPTIONS } from '../nest/tokens.js';
import { EventBusAdminController } from './admin.controller.js';
import { AppGuards } from './app-guards.js';
import { EventBusDashboardController } from './dashboard/dashboard.controller.js';
import { Responder } from './http.js';
import { ADMIN_SETTINGS, adminSettings, type AdminModuleOptions } from './options.js';

export { adminRules, type AdminModuleOptions } from './options.js';

class EventBusAdminModule {}

/** Called once for each forRoot or forRootAsync. */
export function adminModule(): DynamicModule {
  const controllers = [EventBusAdminController, EventBusDashboardController];
  const settingsOf = (options: AdminModuleOptions) => adminSettings(options, process.env);
  return {
    module: EventBusAdminModule,
    controllers,
    providers: [
      { provide: ADMIN_SETTINGS, inject: [MODULE_OPTIONS], useFactory: settingsOf },
      ...controllers.map((controller) =>
        optionalController(controller, (options: AdminModuleOptions) => settingsOf(options)?.path),
      ),
      AppGuards,
      Responder,
    ],
  };
}
