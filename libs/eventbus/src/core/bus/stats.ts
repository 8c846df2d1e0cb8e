import type { EngineCapabilities, EngineStatus } from '../../engines/contract.js';
import type { ErrorInfo } from '../errors.js';
import type { FeedStatus } from '../feed/feed.js';
import type { Subscriber, SubscriberKind } from '../subscribers/subscriber.js';
import { toEpochMs } from '../worker/pacer.js';
import type { Worker } from '../worker/worker.js';
import { OTHER_CHANNELS, type DropReason } from './counters.js';
import type { EngineLink } from './engine-link.js';
import { labelsOf, priorityOf } from './registry.js';
import type { BusRuntime } from './runtime.js';

export interface BusStats {
  /** Events that an engine took. */
  totalPublished: number;
  /** Copies that reached a subscriber in this process. */
  totalDelivered: number;
  /** Publishes that were refused, plus dead letters. */
  totalFailed: number;
  totalDropped: number;
  totalExpired: number;
  /** Dead letters in memory now, and those evicted from there. */
  deadLettersInMemory: number;
  deadLettersEvicted: number;
  activeSubscriptions: number;
  /** Distinct channels and patterns with a subscriber. */
  activeChannels: number;
  /** Epoch milliseconds. */
  startedAt: number | undefined;
}

export interface ChannelStats {
  channel: string;
  publishedCount: number;
  deliveredCount: number;
  failedCount: number;
  subscriberCount: number;
  lastPublishedAt: number | undefined;
}

export interface EngineStats extends EngineStatus {
  name: string;
  type: string;
  capabilities: EngineCapabilities;
  published: number;
  delivered: number;
  failed: number;
  expired: number;
  dropped: number;
  droppedByReason: Record<DropReason, number>;
}

/** At every moment, offered = handled + deadLettered + dropped + expired + pending. */
export interface SubscriptionStats {
  id: string;
  name: string;
  kind: SubscriberKind;
  channels: string[];
  engines: string[];
  tenant?: string;
  offered: number;
  handled: number;
  deadLettered: number;
  /** Duplicates, events left to a partition's next owner, and publishes that gave up waiting. */
  dropped: number;
  expired: number;
  pending: number;
  /** The dead letters that a full queue caused. */
  overflowed: number;
  /** The dropped events that `dedupe` skipped. */
  duplicates: number;
  queued: number;
  queueCapacity: number;
  /** One for each broker that it reads from. */
  feeds: FeedStatus[];
}

export type WorkerState = 'disabled' | 'waiting' | 'running' | 'paused' | 'draining' | 'stopped';

export interface WorkerStats extends SubscriptionStats {
  state: WorkerState;
  priority: number;
  concurrency: number;
  /** Handlers running now. */
  running: number;
  /** Events in a back-off, or on their way to a dead letter. */
  retrying: number;
  /** Failed attempts. */
  errors: number;
  retries: number;
  /** Unfinished records in the partitions that this instance owns, where the engine knows. */
  lag: number | undefined;
  /** How long the slowest running handler has been at it. */
  longestRunningMs: number;
  /** How long ago the oldest unfinished event was published. */
  oldestEventAgeMs: number;
  avgDurationMs: number;
  p99DurationMs: number;
  lastError: (ErrorInfo & { at: number }) | undefined;
  lastHandledAt: number | undefined;
  startedAt: number | undefined;
}

const sum = (values: readonly number[]): number => values.reduce((total, value) => total + value, 0);

export function busStats(bus: BusRuntime): BusStats {
  const engines = bus.links.map(engineStats);
  return {
    totalPublished: sum(engines.map((engine) => engine.published)),
    totalDelivered: sum(engines.map((engine) => engine.delivered)),
    totalFailed: sum(engines.map((engine) => engine.failed)) + bus.publisher.refused,
    totalDropped: sum(engines.map((engine) => engine.dropped)),
    totalExpired: sum(engines.map((engine) => engine.expired)),
    deadLettersInMemory: bus.deadLetters.memory.size,
    deadLettersEvicted: bus.deadLetters.memory.evicted,
    activeSubscriptions: bus.registry.all().filter((each) => each.isEnabled && !each.isClosed).length,
    activeChannels: bus.registry.topics().length,
    startedAt: bus.lifecycle.startedAt,
  };
}

export function channelStats(bus: BusRuntime): ChannelStats[] {
  return bus.channels.all().map(({ channel, published, delivered, failed, lastPublishedAt }) => ({
    channel,
    publishedCount: published,
    deliveredCount: delivered,
    failedCount: failed,
    subscriberCount: channel === OTHER_CHANNELS ? 0 : bus.registry.listeningTo(channel).length,
    lastPublishedAt: lastPublishedAt || undefined,
  }));
}

export function engineStats(link: EngineLink): EngineStats {
  const { published, delivered, refused, deadLettered, expired, dropped } = link.counts;
  return {
    name: link.name,
    type: link.type,
    ...link.status(),
    capabilities: { ...(link.engine?.capabilities ?? { durable: false, replay: false, headers: false }) },
    published,
    delivered,
    failed: refused + deadLettered,
    expired,
    dropped: sum(Object.values(dropped)),
    droppedByReason: { ...dropped },
  };
}

export function subscriptionStats(subscriber: Subscriber): SubscriptionStats {
  const { spec, name, links, counts, pending, queued, capacity, feeds } = subscriber;
  return {
    id: spec.id,
    name,
    kind: spec.kind,
    channels: labelsOf(spec),
    engines: links.map((link) => link.name),
    tenant: spec.tenant,
    ...counts,
    pending,
    queued,
    queueCapacity: capacity,
    feeds: feeds.map((feed) => feed.status()),
  };
}

export function workerStats(worker: Worker, bus: BusRuntime): WorkerStats {
  const common = subscriptionStats(worker);
  const { durations, lastEndedAt } = worker;
  const now = Date.now();
  const slots = worker.slots.inUse();
  const unfinished = [
    worker.queue.peek(),
    ...worker.setbacks.resting.keys(),
    ...slots.map((slot) => slot.delivery),
  ];
  const lags = common.feeds.flatMap(({ lag }) => lag ?? []);
  return {
    ...common,
    state: stateOf(worker, bus),
    priority: priorityOf(worker),
    concurrency: worker.concurrency,
    running: slots.length,
    retrying: worker.setbacks.resting.size,
    errors: worker.errors,
    retries: worker.setbacks.retries,
    lag: lags.length > 0 ? sum(lags) : undefined,
    longestRunningMs: slots.reduce((longest, slot) => Math.max(longest, now - toEpochMs(slot.startedAt)), 0),
    oldestEventAgeMs: unfinished.reduce(
      (oldest, each) => Math.max(oldest, now - (each?.event.timestamp ?? now)),
      0,
    ),
    avgDurationMs: durations.count === 0 ? 0 : durations.totalMs / durations.count,
    p99DurationMs: durations.quantileMs(0.99) ?? 0,
    lastError: worker.lastError,
    lastHandledAt: lastEndedAt === undefined ? undefined : toEpochMs(lastEndedAt),
    startedAt: worker.startedAt,
  };
}

function stateOf(worker: Worker, bus: BusRuntime): WorkerState {
  if (!worker.isEnabled) return 'disabled';
  if (worker.isClosed) return 'stopped';
  if (bus.isShuttingDown) return 'draining';
  if (worker.isPaused) return 'paused';
  return worker.startedAt === undefined ? 'waiting' : 'running';
}
