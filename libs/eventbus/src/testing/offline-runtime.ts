import { Logger } from '@nestjs/common';
import type { EngineDefinition } from '../core/bus/engine-link.js';
import { Registry } from '../core/bus/registry.js';
import { BusRuntime, type Closeable } from '../core/bus/runtime.js';
import type { BusSettings } from '../core/config/bus-options.js';
import type { DedupeStore } from '../core/config/worker-options.js';
import { Log } from '../core/logger.js';
import type { Subscriber } from '../core/subscribers/subscriber.js';
import { noop } from '../core/util/async.js';
import { MemoryDedupeStore } from '../core/worker/dedupe.js';
import { EngineCatalog } from '../engines/catalog.js';
import { settingsOf, type EventBusOptions } from '../options.js';
import { MAX_KEPT, StandInEngine, type StandInHost } from './stand-in-engine.js';

const SILENT = { log: noop, warn: noop, error: noop };

/** The app's bus with a stand-in for each broker. `options` must have been checked. */
export function createOfflineRuntime(options: EventBusOptions): BusRuntime {
  const settings = settingsOf(options, process.env);
  const log = new Log((options.logger ?? new Logger('EventBus')) || SILENT);
  // Told that the bus is off, the catalog checks names, routes and codecs, and makes no engine.
  const parts = new EngineCatalog(options, { ...settings, enabled: false }, log, process.env).parts();
  const host: StandInHost = {
    subscribed: () =>
      Promise.allSettled(runtime.registry.all().flatMap(({ feeds }) => feeds.map((feed) => feed.ready))),
    isStarting: () => !runtime.isDispatching,
  };
  const standIn = (definition: EngineDefinition): EngineDefinition =>
    definition.type === 'memory'
      ? definition
      : {
          ...definition,
          engine: new StandInEngine(isDurable(definition, options, settings), settings.source, host),
        };
  const runtime: BusRuntime = new OfflineRuntime({
    ...parts,
    settings,
    engines: parts.engines.map(standIn),
    createSideEngine: (type) => standIn(parts.createSideEngine(type)),
    createRedisDedupeStore: sharedDedupeStore,
  });
  return runtime;
}

/** Only its factory knows this of a custom engine. A factory opens nothing, but may miss its settings in a test. */
function isDurable(
  { name, type }: EngineDefinition,
  options: EventBusOptions,
  settings: BusSettings,
): boolean {
  const { engineTypes = {}, engines } = options;
  if (!Object.hasOwn(engineTypes, type)) return type !== 'redis';
  const { source: service, connectTimeoutMs } = settings;
  const config = { ...engines?.find((entry) => entry.name === name)?.config };
  try {
    const context = { name, configPath: name, service, connectTimeoutMs, logger: SILENT };
    return engineTypes[type]!(config, context).capabilities.durable;
  } catch {
    return true;
  }
}

class OfflineRuntime extends BusRuntime {
  override readonly registry: Registry = new LenientRegistry(this);
}

/** An app whose broker is named only by production's environment is on memory here, which refuses a date. */
class LenientRegistry extends Registry {
  constructor(private readonly runtime: BusRuntime) {
    super(runtime);
  }

  override add<S extends Subscriber>(subscriber: S): S {
    const { options, patterns, tenant } = subscriber.spec;
    const links = patterns.flatMap((pattern) => [...this.runtime.router.enginesFor(pattern, tenant)]);
    if (typeof options.startFrom === 'object' && links.some((link) => !link.engine))
      options.startFrom = 'earliest';
    return super.add(subscriber);
  }
}

/** All workers share it, so the group is part of the id. */
function sharedDedupeStore(): DedupeStore & Closeable {
  const store = new MemoryDedupeStore(MAX_KEPT);
  return {
    has: (group, id) => store.has(group, `${group}\n${id}`),
    add: (group, id, windowMs) => store.add(group, `${group}\n${id}`, windowMs),
    close: noop,
  };
}
