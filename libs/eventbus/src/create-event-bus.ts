import { BusRuntime } from './core/bus/runtime.js';
import type { Environment } from './core/config/environment.js';
import * as rule from './core/config/rules.js';
import { EventBus } from './core/event-bus.js';
import { Log, type BusLogger } from './core/logger.js';
import { noop } from './core/util/async.js';
import { EngineCatalog } from './engines/catalog.js';
import { eventBusRules, settingsOf, type EventBusOptions } from './options.js';

const SILENT: BusLogger = { log: noop, warn: noop, error: noop };

/** Makes a bus without Nest. Handlers run from `start()` on. */
export function createEventBus(options: EventBusOptions = {}): EventBus {
  return new EventBus(createRuntime(rule.shape(eventBusRules)(options, ''), console));
}

/** `options` must have been checked. */
export function createRuntime(
  options: EventBusOptions,
  defaultLogger: BusLogger,
  env: Environment = process.env,
): BusRuntime {
  const log = new Log((options.logger ?? defaultLogger) || SILENT);
  return new BusRuntime(new EngineCatalog(options, settingsOf(options, env), log, env).parts());
}
