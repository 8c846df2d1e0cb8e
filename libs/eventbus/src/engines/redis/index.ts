import type { Closeable } from '../../core/bus/runtime.js';
import type { DedupeStore } from '../../core/config/worker-options.js';
import type { EngineContext } from '../contract.js';
import * as rule from '../../core/config/rules.js';
import { EventBusError } from '../../core/errors.js';
import type { BuiltInEngine } from '../built-in.js';

export type RedisOptions = Record<string, unknown>;
export const redisEngine: BuiltInEngine<RedisOptions> = {
  options: rule.object,
  addressKeys: [],
  withEnvironment: (options) => options,
  create() {
    throw new EventBusError('UNSUPPORTED', 'This engine is not built yet.');
  },
};
export const redisStreamsEngine: BuiltInEngine<RedisOptions> = {
  options: rule.object,
  addressKeys: [],
  withEnvironment: (options) => options,
  create() {
    throw new EventBusError('UNSUPPORTED', 'This engine is not built yet.');
  },
};
export function createRedisDedupeStore(
  _options: RedisOptions,
  _context: EngineContext,
): DedupeStore & Closeable {
  throw new EventBusError('UNSUPPORTED', 'This store is not built yet.');
}
