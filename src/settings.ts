import { randomBytes } from 'node:crypto';

const variable = (name: string): string | undefined => process.env[name]?.trim() || undefined;

export const port = Number(variable('PORT') ?? 3000);
export const hasKafka = variable('KAFKA_BROKERS') !== undefined;
export const legacyTopic = variable('LEGACY_TOPIC') ?? 'legacy-orders';
export const hasSampleOrders = variable('SAMPLE_ORDERS') !== 'off';

/** Made for this run, unless the bus has a token from its own variable. */
export const demoToken = variable('EVENTBUS_ADMIN_TOKEN') ? undefined : randomBytes(16).toString('hex');
