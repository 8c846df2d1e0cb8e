import { setMaxListeners } from 'node:events';
import { Router, type RoutingRule } from '../../engines/router.js';
import type { BusSettings } from '../config/bus-options.js';
import type { DedupeStore } from '../config/worker-options.js';
import { DeadLetterDesk } from '../dead-letters/desk.js';
import { DeadLetterIntake } from '../dead-letters/intake.js';
import { EventBusError, messageOf } from '../errors.js';
import { quote, type Log } from '../logger.js';
import { ChannelTable } from './counters.js';
import { EngineLink, type EngineDefinition } from './engine-link.js';
import { History } from './history.js';
import type { Interceptor } from './interceptor.js';
import { Lifecycle } from './lifecycle.js';
import { Notifier } from './notifier.js';
import { Publisher } from './publisher.js';
import { Quiet } from './quiet.js';
import { Registry } from './registry.js';
import { Routes } from './routes.js';

export type BusState = 'created' | 'connected' | 'running' | 'draining' | 'drained' | 'stopped';

export interface Closeable {
  close(): unknown;
}

/** What the core is given, so that it never has to know a broker's client. */
export interface BusParts {
  readonly settings: BusSettings;
  readonly log: Log;
  readonly engines: readonly EngineDefinition[];
  readonly routing: readonly RoutingRule[];
  readonly engineTypes: readonly string[];
  /** Makes an engine that no rule routes to, for workers that read a broker's own topics. */
  createSideEngine(type: string): EngineDefinition;
  createRedisDedupeStore(): DedupeStore & Closeable;
}

/** The parts of one bus, wired together. `EventBus` is its public face. */
export class BusRuntime {
  state: BusState = 'created';
  /** True from the moment that handlers may run. */
  isDispatching = false;
  /** For tests: retries wait for no back-off. */
  skipsBackoff = false;
  interceptors: readonly Interceptor[] = [];

  readonly settings: BusSettings;
  readonly log: Log;
  readonly links: EngineLink[];
  readonly router: Router<EngineLink>;
  readonly channels: ChannelTable;
  readonly history: History | undefined;
  readonly deadLetters: DeadLetterIntake;
  readonly deadLetterDesk = new DeadLetterDesk(this);
  readonly routes = new Routes(this);
  readonly registry = new Registry(this);
  readonly publisher = new Publisher(this);
  readonly notifier = new Notifier(this);
  readonly lifecycle = new Lifecycle(this);
  readonly quiet = new Quiet();

  private readonly stopper = new AbortController();
  private readonly resources: Closeable[] = [];
  private redisDedupe?: DedupeStore;

  constructor(readonly parts: BusParts) {
    const { settings, log } = parts;
    this.settings = settings;
    this.log = log;
    this.links = parts.engines.map((definition) => new EngineLink(definition, settings, log));
    this.router = new Router(
      parts.routing,
      (name) => this.links.find((link) => link.name === name)!,
      this.links[0]!,
    );
    this.channels = new ChannelTable(settings.maxTrackedChannels);
    this.history = settings.history
      ? new History(settings.history === true ? {} : settings.history)
      : undefined;
    this.deadLetters = new DeadLetterIntake(this);
    // Every record that waits for a dead-letter store listens to this signal.
    setMaxListeners(0, this.stopper.signal);
  }

  get isShuttingDown(): boolean {
    return this.state === 'draining' || this.state === 'drained' || this.state === 'stopped';
  }

  get isQuiet(): boolean {
    return this.quiet.inFlight === 0 && this.registry.withLeaving().every((subscriber) => subscriber.isQuiet);
  }

  /** Aborts when the bus stops. */
  get stopping(): AbortSignal {
    return this.stopper.signal;
  }

  /** The first engine of this type, or else one made for the purpose. Ask before the bus connects. */
  linkOfType(type: string): EngineLink {
    let link = this.links.find((each) => each.type === type);
    if (!link)
      this.links.push((link = new EngineLink(this.parts.createSideEngine(type), this.settings, this.log)));
    return link;
  }

  checkForwardTarget(link: EngineLink, channel: string): void {
    if (!link.engine || link.isDurable) return;
    const message = `Cannot forward to ${quote(channel)}: engine ${quote(link.name)} may lose it after the record is committed. Route it to memory or to a durable engine.`;
    throw new EventBusError('UNSUPPORTED', message);
  }

  /** Returns the function that removes the interceptor again. */
  intercept(interceptor: Interceptor): () => void {
    this.interceptors = [...this.interceptors, interceptor];
    return () => (this.interceptors = this.interceptors.filter((each) => each !== interceptor));
  }

  redisDedupeStore(): DedupeStore {
    return (this.redisDedupe ??= this.closeAtStop(this.parts.createRedisDedupeStore()));
  }

  /** The resource is closed after the engines. */
  closeAtStop<T extends Closeable>(resource: T): T {
    this.resources.push(resource);
    return resource;
  }

  markStopped(): void {
    this.state = 'stopped';
    this.stopper.abort();
  }

  async closeResources(): Promise<void> {
    for (const resource of this.resources.splice(0)) {
      try {
        await resource.close();
      } catch (error) {
        this.log.error(`Shutdown went on after a failure: ${messageOf(error)}`);
      }
    }
  }
}
