import type { Closeable } from '../../core/bus/runtime.js';
import type { DedupeStore } from '../../core/config/worker-options.js';
import type { BuiltInEngine } from '../built-in.js';
import { RedisConnection } from './connection.js';
import { RedisDedupeStore } from './dedupe-store.js';
import { redisOptions, withRedisEnvironment, type RedisOptions } from './options.js';
import { RedisPubSubEngine } from './pubsub-engine.js';
import { RedisStreamsEngine } from './streams/engine.js';

export type { RedisOptions } from './options.js';

export const redisEngine: BuiltInEngine<RedisOptions> = {
  options: redisOptions,
  addressKeys: ['url', 'host', 'port'],
  withEnvironment: withRedisEnvironment,
  create: (options) => new RedisPubSubEngine(options),
};

export const redisStreamsEngine: BuiltInEngine<RedisOptions> = {
  ...redisEngine,
  create: (options, { logger }) => new RedisStreamsEngine(options, logger),
};

export function createRedisDedupeStore(options: RedisOptions): DedupeStore & Closeable {
  return new RedisDedupeStore(new RedisConnection(options));
}
