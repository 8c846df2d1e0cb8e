import { EventBusError } from '../errors.js';
import { quote } from '../logger.js';
import { ignorable, noop } from '../util/async.js';
import { Worker } from '../worker/worker.js';
import { drainWorkers, type DrainReport } from './drain.js';
import type { EngineLink } from './engine-link.js';
import { labelsOf } from './registry.js';
import type { BusRuntime } from './runtime.js';

/** Takes the bus through connect, start, drain and stop. Each step runs once, however often it is asked for. */
export class Lifecycle {
  /** Set when every worker has started. Until then no publish may wait for room without a bound. */
  startedAt: number | undefined = undefined;
  private readonly opened = new Map<EngineLink, Promise<void>>();
  private started?: Promise<void>;
  private drained?: Promise<DrainReport>;
  private stopped?: Promise<void>;

  constructor(private readonly bus: BusRuntime) {}

  /** Connects the engines and waits until every subscriber so far is being read for. No handler runs yet. */
  connect(): Promise<void> {
    const { bus } = this;
    if (bus.state === 'created') bus.state = 'connected';
    const open = async (link: EngineLink): Promise<void> => {
      const readersReady = (): Promise<unknown> =>
        Promise.all(
          bus.registry
            .all()
            .flatMap(({ feeds }) => feeds.filter((feed) => feed.link === link).map((feed) => feed.firstTry)),
        );
      if (!this.opened.has(link)) this.opened.set(link, link.open(readersReady));
      await this.opened.get(link);
      if (link.status().connected) await readersReady();
    };
    return ignorable(Promise.all(bus.settings.enabled ? bus.links.map(open) : []).then(noop));
  }

  /** For whoever needs a broker before `start()`, and would otherwise wait for ever. */
  connectEarly(): void {
    if (this.opened.size === 0 && this.bus.state !== 'stopped') void this.connect();
  }

  start(): Promise<void> {
    if (this.bus.isShuttingDown) {
      return Promise.reject(
        new EventBusError(
          'BUS_STOPPED',
          'A bus that has been drained or stopped cannot start again. Make a new one.',
        ),
      );
    }
    return (this.started ??= this.stopOnFailure(() => this.startWorkers()));
  }

  /** A start-up that fails must leave no connection behind to keep the process alive. */
  async stopOnFailure(step: () => Promise<void>): Promise<void> {
    try {
      await step();
    } catch (error) {
      await this.stop();
      throw error;
    }
  }

  async idle(): Promise<void> {
    const { bus } = this;
    if (!this.started && !bus.isShuttingDown) {
      throw new EventBusError(
        'BUS_NOT_STARTED',
        'The bus has not started, so it would never be idle. Call init() on the Nest app or testing module, or start() on the bus.',
      );
    }
    await bus.quiet.until(() => bus.isQuiet || bus.state === 'stopped');
  }

  drain(): Promise<DrainReport> {
    if (!this.bus.isShuttingDown) this.bus.state = 'draining';
    return (this.drained ??= drainWorkers(this.bus).finally(() => (this.bus.state = 'drained')));
  }

  stop(): Promise<void> {
    const { bus } = this;
    return (this.stopped ??= this.drain().then(async () => {
      bus.markStopped();
      const subscribers = bus.registry.withLeaving();
      for (const subscriber of subscribers) subscriber.close();
      await Promise.all(subscribers.flatMap(({ feeds }) => feeds.map((feed) => feed.close())));
      await Promise.all(bus.links.map((link) => link.close()));
      await bus.closeResources();
      bus.notifier.emit('bus.stopped', {});
      bus.quiet.check();
    }));
  }

  private async startWorkers(): Promise<void> {
    const { bus } = this;
    const { enabled, consume, queueCapacity, overflow } = bus.settings;
    const engines = bus.links.map(({ name, type }) => ({ name, type }));
    bus.notifier.emit('config.loaded', { enabled, consume, queueCapacity, overflow, engines });
    this.checkOverrides();
    // Without a broker there is nothing to wait for, so handlers can start in this very tick.
    if (bus.links.some((link) => link.engine)) await this.connect();
    const workers = bus.registry.withLeaving().filter((each) => each instanceof Worker);
    for (const worker of workers)
      if (worker.isEnabled && worker.hooks.onInitialize) await worker.hooks.onInitialize();
    if (bus.isShuttingDown) return;
    bus.state = 'running';
    bus.isDispatching = true;

    for (const worker of bus.registry.withLeaving().filter((each) => each instanceof Worker)) {
      if (worker.spec.kind === 'worker') this.introduce(worker);
      if (!worker.isEnabled || worker.isClosed) continue;
      worker.start();
      if (worker.hooks.onStarted) await worker.hooks.onStarted();
    }
    this.startedAt = Date.now();
    bus.notifier.emit('bus.started', { engines });
  }

  private checkOverrides(): void {
    const workers = this.bus.registry.workers().map(({ name }) => name);
    const stray = Object.keys(this.bus.settings.workers ?? {}).find((name) => !workers.includes(name));
    if (stray === undefined) return;
    throw new EventBusError(
      'INVALID_OPTION',
      `workers[${quote(stray)}] names no worker. The workers are: ${workers.join(', ') || 'none'}.`,
    );
  }

  private introduce({ name, spec, feeds, links, isEnabled, concurrency }: Worker): void {
    const { log, settings } = this.bus;
    if (!isEnabled) {
      const missesEvents = settings.enabled && links.some((link) => !link.engine);
      if (missesEvents)
        log.warn(
          `${quote(name)} does not run, because consume is false: events for it in memory go unhandled.`,
        );
      return;
    }
    const group = feeds.find((feed) => feed.group !== undefined)?.group;
    const advice =
      spec.options.group === undefined
        ? ' (derived from its name: set group to keep its backlog through a rename)'
        : '';
    log.log(
      `${quote(name)} handles ${labelsOf(spec).join(', ')} at concurrency ${concurrency}${group === undefined ? '' : `, in group ${quote(group)}${advice}`}`,
    );
  }
}
