import { performance } from 'node:perf_hooks';
import { setImmediate as nextTurn } from 'node:timers/promises';
import * as rule from '../config/rules.js';
import { EventBusError, messageOf } from '../errors.js';
import { EventIds, NO_METADATA, type BusEvent } from '../event.js';
import { quote } from '../logger.js';
import { answerOf, ignorable, RESOLVED } from '../util/async.js';
import { fanOut, missError, type Reach } from './fan-out.js';
import { handOver } from './hand-over.js';
import { aroundPublish } from './interceptor.js';
import { checkPublishOptions, type PublishOptions } from './publish-options.js';
import type { Route } from './routes.js';
import type { BusRuntime } from './runtime.js';

export interface PublishResult {
  readonly eventId: string;
  /**
   * In memory, the subscribers that took the event. On Redis pub/sub, the receivers that Redis
   * reports. On a durable engine 1, for the log. It never says that a handler has run.
   */
  readonly deliveredCount: number;
  /** In memory, the subscribers that missed the event, or whose inline handler failed. */
  readonly failedCount: number;
  readonly durationMs: number;
}

/** One publish in so many resolves on the next turn, so that a loop of awaited publishes cannot starve I/O. */
const PUBLISHES_PER_TURN = 1_024;

const NO_OPTIONS: PublishOptions = Object.freeze({});

/** Takes an event from the caller to its engine. */
export class Publisher {
  /** Publishes that were refused before they had an engine. */
  refused = 0;
  private readonly ids = new EventIds();
  private untilYield = PUBLISHES_PER_TURN;
  /** Memory events from before the workers were found. */
  private held: BusEvent[] | undefined = undefined;

  constructor(private readonly bus: BusRuntime) {}

  /** `mayBlock` is false for a worker's publishes, which wait for room at most `offerTimeoutMs`. */
  publish(channel: string, payload: unknown, options = NO_OPTIONS, mayBlock = true): Promise<void> {
    let reach: Reach | Promise<Reach>;
    try {
      const route = this.routeFor(channel, options);
      reach = this.dispatch(route, this.createEvent(channel, payload, options), mayBlock, options.signal);
    } catch (error) {
      return this.rejected(error);
    }
    if (typeof reach === 'number') return this.pace();
    return this.confirm(Promise.resolve(reach), channel);
  }

  publishAsync(channel: string, payload: unknown, options = NO_OPTIONS): Promise<PublishResult> {
    const startedAt = performance.now();
    const publish = async (): Promise<PublishResult> => {
      const [event, pending] = this.begin(channel, payload, options, (route, made) =>
        this.dispatch(route, made, true, options.signal),
      );
      const reach = await pending;
      const durationMs = performance.now() - startedAt;
      await this.pace();
      const error = missError(reach, channel);
      if (error && error.code !== 'QUEUE_FULL') throw this.logged(error);
      const [deliveredCount, failedCount] =
        typeof reach === 'number' ? [reach, 0] : [reach.delivered, reach.misses.length];
      return { eventId: event.id, deliveredCount, failedCount, durationMs };
    };
    return ignorable(publish());
  }

  /** Publishes on behalf of a durable source: resolves only when the event is durable or has been handled. */
  async forward(
    channel: string,
    payload: unknown,
    options: PublishOptions,
    only?: readonly string[],
  ): Promise<void> {
    const { signal } = options;
    await this.begin(channel, payload, options, (route, event) => {
      if (route.link.isDurable) return this.dispatch(route, event, true, signal);
      this.bus.checkForwardTarget(route.link, channel);
      if (!this.passes(route, event)) return 0;
      return aroundPublish(this.bus.interceptors, event, route.link, (final) => {
        this.countPublished(route, final);
        return handOver(route, final, only, signal);
      });
    })[1];
  }

  /** Publishes news that nobody waits for. In memory it is skipped when nobody listens. */
  announce(channel: string, payload: unknown, options: PublishOptions): void {
    // Not on this stack: the news may be about a queue that is in the middle of a change.
    const announce = (): unknown => {
      const route = this.bus.routes.get(channel, options.tenant);
      const isHeard = route.link.engine !== undefined || route.subscribers.some((each) => !each.isClosed);
      return isHeard && !this.bus.stopping.aborted && this.publish(channel, payload, options, false);
    };
    this.bus.quiet.track(RESOLVED.then(announce));
  }

  /** Keeps memory events for the workers until `releaseHeld`, for a host that finds them after code could publish. */
  holdEvents(): void {
    this.held = [];
  }

  releaseHeld(): void {
    const { held = [] } = this;
    this.held = undefined;
    for (const event of held) {
      const route = this.bus.routes.get(event.channel, event.tenant);
      const subscribers = route.subscribers.filter(({ spec }) => spec.kind === 'worker');
      void fanOut({ ...route, subscribers, rotating: 0 }, event, false);
    }
  }

  /** Counts and logs a publish that did not reach an engine, and gives its result. */
  rejected(error: unknown): Promise<never> {
    return ignorable(Promise.reject(this.refuse(error)));
  }

  private pace(): Promise<void> {
    if (--this.untilYield > 0) return RESOLVED;
    this.untilYield = PUBLISHES_PER_TURN;
    return nextTurn();
  }

  private begin<T>(
    channel: string,
    payload: unknown,
    options: PublishOptions,
    send: (route: Route, event: BusEvent) => T,
  ): [BusEvent, T] {
    try {
      const route = this.routeFor(channel, options);
      const event = this.createEvent(channel, payload, options);
      return [event, send(route, event)];
    } catch (error) {
      throw this.refuse(error);
    }
  }

  private routeFor(channel: string, options: PublishOptions): Route {
    if (options !== NO_OPTIONS) checkPublishOptions(options);
    const route = this.bus.routes.get(channel, options.tenant);
    if (this.bus.state === 'stopped') {
      throw new EventBusError('BUS_STOPPED', `Cannot publish on ${quote(channel)}: the bus has stopped.`);
    }
    if (options.signal?.aborted) {
      throw new EventBusError('ABORTED', `The publish on ${quote(channel)} was aborted.`, {
        cause: options.signal.reason,
      });
    }
    return route;
  }

  private createEvent(channel: string, payload: unknown, options: PublishOptions): BusEvent {
    const timestamp = Date.now();
    const ttlMs =
      options.ttlMs === undefined ? this.bus.settings.eventTtlMs : rule.longDuration(options.ttlMs, 'ttlMs');
    return {
      id: options.id ?? this.ids.next(),
      channel,
      timestamp,
      source: options.source ?? this.bus.settings.source,
      payload,
      metadata: options.metadata === undefined ? NO_METADATA : { ...options.metadata },
      key: options.key,
      tenant: options.tenant,
      expiresAt: ttlMs === undefined ? undefined : timestamp + ttlMs,
    };
  }

  private dispatch(
    route: Route,
    event: BusEvent,
    mayBlock: boolean,
    signal?: AbortSignal,
  ): Reach | Promise<Reach> {
    if (!this.passes(route, event)) return 0;
    if (this.bus.interceptors.length === 0) return this.send(route, event, mayBlock, signal);
    return this.intercepted(route, event, mayBlock, signal);
  }

  /** Apart from `dispatch`, so that the closure is not paid for by publishes that have no use for it. */
  private intercepted(
    route: Route,
    event: BusEvent,
    mayBlock: boolean,
    signal?: AbortSignal,
  ): Reach | Promise<Reach> {
    return aroundPublish<Reach>(this.bus.interceptors, event, route.link, (final) =>
      this.send(route, final, mayBlock, signal),
    );
  }

  private passes({ link }: Route, event: BusEvent): boolean {
    const { enabled, filters } = this.bus.settings;
    if (enabled && (filters === undefined || passesFilters(filters, event))) return true;
    link.counts.dropped[enabled ? 'filtered' : 'disabled']++;
    return false;
  }

  private send(
    route: Route,
    event: BusEvent,
    mayBlock: boolean,
    signal?: AbortSignal,
  ): Reach | Promise<Reach> {
    if (route.link.engine !== undefined) return this.sendToBroker(route, event, signal);
    const { bus } = this;
    if (this.held !== undefined) this.hold(this.held, event);
    this.countPublished(route, event);
    return fanOut(route, event, mayBlock && bus.lifecycle.startedAt !== undefined, signal);
  }

  private hold(held: BusEvent[], event: BusEvent): void {
    if (held.length >= this.bus.settings.queueCapacity) {
      throw new EventBusError(
        'QUEUE_FULL',
        'More than queueCapacity events were published before the app was initialised.',
      );
    }
    held.push(event);
  }

  private sendToBroker(route: Route, event: BusEvent, signal?: AbortSignal): Promise<Reach> {
    const { quiet } = this.bus;
    this.bus.lifecycle.connectEarly();
    const sent = route.link.publish(event, signal);
    quiet.inFlight++;
    return sent.then(
      (receivers) => {
        this.countPublished(route, event);
        quiet.done();
        return receivers ?? 1;
      },
      (cause: unknown) => {
        route.link.counts.refused++;
        route.counts.failed++;
        quiet.done();
        const message = `Engine ${quote(route.link.name)} did not take the event on ${quote(event.channel)}: ${messageOf(cause)}`;
        throw this.logged(
          cause instanceof EventBusError ? cause : new EventBusError('PUBLISH_FAILED', message, { cause }),
        );
      },
    );
  }

  private confirm(pending: Promise<Reach>, channel: string): Promise<void> {
    // Marked as handled only when it fails, which spares each publish that succeeds a promise.
    const fail = (error: unknown): never => {
      void ignorable(confirmed);
      throw error;
    };
    const confirmed: Promise<void> = pending.then((reach) => {
      const error = missError(reach, channel);
      if (error) fail(this.logged(error));
    }, fail);
    return confirmed;
  }

  private countPublished({ link, counts }: Route, event: BusEvent): void {
    link.counts.published++;
    counts.published++;
    counts.lastPublishedAt = event.timestamp;
    if (link.engine === undefined) this.bus.history?.add(event);
    this.bus.notifier.message('published', event, link);
  }

  private refuse(cause: unknown): EventBusError {
    this.refused++;
    const message = `The publish failed: ${messageOf(cause)}`;
    return this.logged(
      cause instanceof EventBusError ? cause : new EventBusError('PUBLISH_FAILED', message, { cause }),
    );
  }

  private logged(error: EventBusError): EventBusError {
    this.bus.log.repeated('error', `publish ${error.code}`, error.message);
    return error;
  }
}

function passesFilters(filters: readonly ((event: BusEvent) => boolean)[], event: BusEvent): boolean {
  return filters.every((filter) => answerOf(filter(event), 'A publish filter'));
}
