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
  private newest?: Route;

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
    this.newest = undefined;
  }

  private add(cache: BoundedCache<Route>, key: string, channel: string, tenant: string | undefined): Route {
    checkChannel(channel);
    const link = this.bus.router.engineFor(channel, tenant);
    const listeners = link.engine ? [] : this.bus.registry.listeningTo(channel);
    const queued = listeners.filter(({ spec }) => spec.kind !== 'sync');
    const route = this.shared({
      link,
      subscribers: [...new Set([...queued, ...listeners])],
      rotating: this.bus.settings.rotateSubscribers ? queued.length : 0,
      counts: this.bus.channels.countsOf(channel),
      turn: 0,
    });
    cache.set(key, route);
    return (this.newest = route);
  }

  /**
   * Channels mostly have the same subscribers, and the untracked ones the same counts too. What they
   * have in common is one object, which stays in the processor's cache.
   */
  private shared(route: Route): Route {
    const { newest } = this;
    if (newest === undefined || !areSame(route.subscribers, newest.subscribers)) return route;
    if (route.link === newest.link && route.counts === newest.counts) return newest;
    return { ...route, subscribers: newest.subscribers };
  }
}

function areSame<T>(one: readonly T[], other: readonly T[]): boolean {
  return one.length === other.length && one.every((each, at) => each === other[at]);
}
