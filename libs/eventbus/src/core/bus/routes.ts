import { checkChannel } from '../pattern.js';
import type { Subscriber } from '../subscribers/subscriber.js';
import { BoundedCache } from '../util/bounded-cache.js';
import type { ChannelCounts } from './counters.js';
import type { EngineLink } from './engine-link.js';
import type { BusRuntime } from './runtime.js';

const MAX_ROUTES = 20_000;

/** All that a publish needs to know about its channel. */
export interface Route {
  readonly link: EngineLink;
  /** Who listens in memory. Sync ones come last, so that what they publish cannot overtake this event in a queue. */
  readonly subscribers: readonly Subscriber[];
  readonly counts: ChannelCounts;
  /** How many of the first subscribers take turns at being offered an event first, and whose turn it is. */
  readonly rotating: number;
  turn: number;
}

/** Checks, routes and matches a channel once, so that the next publish on it is one lookup. */
export class Routes {
  private readonly cache = new BoundedCache<Route>(MAX_ROUTES);
  private readonly tenantCache = new BoundedCache<Route>(MAX_ROUTES);

  private lastSubscribers: readonly Subscriber[] = [];

  constructor(private readonly bus: BusRuntime) {}

  get(channel: string, tenant: string | undefined): Route {
    if (typeof channel === 'string' && (tenant === undefined || !this.bus.router.dependsOnTenant)) {
      return this.cache.get(channel) ?? this.add(this.cache, channel, channel, undefined);
    }
    checkChannel(channel);
    const key = `${channel} ${tenant}`;
    return this.tenantCache.get(key) ?? this.add(this.tenantCache, key, channel, tenant);
  }

  /** Call it when the subscribers have changed. */
  clear(): void {
    this.cache.clear();
    this.tenantCache.clear();
    this.lastSubscribers = [];
  }

  private add(cache: BoundedCache<Route>, key: string, channel: string, tenant: string | undefined): Route {
    checkChannel(channel);
    const link = this.bus.router.engineFor(channel, tenant);
    const listeners = link.engine ? [] : this.bus.registry.listeningTo(channel);
    const queued = listeners.filter(({ spec }) => spec.kind !== 'sync');
    const subscribers = this.shared([...new Set([...queued, ...listeners])]);
    const rotating = this.bus.settings.rotateSubscribers ? queued.length : 0;
    const route = { link, subscribers, rotating, counts: this.bus.channels.countsOf(channel), turn: 0 };
    cache.set(key, route);
    return route;
  }

  /** Channels mostly have the same subscribers, and one list for them all stays in the processor's cache. */
  private shared(subscribers: readonly Subscriber[]): readonly Subscriber[] {
    const last = this.lastSubscribers;
    const isSame = subscribers.length === last.length && subscribers.every((each, at) => each === last[at]);
    return isSame ? last : (this.lastSubscribers = subscribers);
  }
}
