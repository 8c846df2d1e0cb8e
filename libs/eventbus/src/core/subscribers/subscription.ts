import type { BusRuntime } from '../bus/runtime.js';
import * as rule from '../config/rules.js';
import { queueRules, workerRules, type QueueOptions, type WorkerOptions } from '../config/worker-options.js';
import { EventBusError } from '../errors.js';
import type { BusEvent } from '../event.js';
import { Pattern } from '../pattern.js';
import { noop } from '../util/async.js';
import type { WorkerContext } from '../worker/context.js';
import type { Handler } from '../worker/handler.js';
import { Worker } from '../worker/worker.js';
import { PullSubscriber } from './pull-subscriber.js';
import type { Subscriber, SubscriberKind, SubscriberSpec } from './subscriber.js';
import { SyncSubscriber } from './sync-subscriber.js';

export interface Subscription {
  readonly id: string;
  readonly pattern: string;
  /** False when the handler runs inline, on the publisher's stack. */
  readonly isAsync: boolean;
  /** Events waiting in its queue. */
  readonly pendingCount: number;
  /** On a broker, resolves when every later event is sure to arrive. */
  readonly ready: Promise<void>;
  /** No new event arrives. Those already queued are still handled, or can still be taken. Idempotent. */
  unsubscribe(): void;
}

/** With a `group` on a durable engine, asking for the next event acknowledges those before it. */
export interface PullSubscription<T = unknown> extends Subscription, AsyncIterable<BusEvent<T>> {
  /** Waits for the next event. Rejects with `SUBSCRIPTION_CLOSED` when there will be none. */
  take(): Promise<BusEvent<T>>;
  /** The next event, or undefined if none comes within `timeoutMs` (default 0). */
  poll(timeoutMs?: number): Promise<BusEvent<T> | undefined>;
}

export type EventHandler<T = unknown> = (event: BusEvent<T>, context: WorkerContext) => unknown;

export interface SubscribeOptions<T = unknown> extends Omit<WorkerOptions<T>, 'batch'> {
  /** Runs the handler inline, with no queue and no retry. For the memory engine only. */
  sync?: boolean;
}

const { batch: _batch, ...callbackRules } = workerRules;
const callbackOptions = rule.shape<SubscribeOptions>({ ...callbackRules, sync: rule.boolean });
const syncOptions = rule.shape<Pick<SubscribeOptions, 'name' | 'priority' | 'sync'>>({
  name: workerRules.name,
  priority: workerRules.priority,
  sync: rule.boolean,
});
const pullOptions = rule.shape<QueueOptions>(queueRules);
const pollTimeout = rule.duration();

/** Reads the arguments of either form of `subscribe`, and makes the subscription. */
export function subscribe(
  bus: BusRuntime,
  tenant: string | undefined,
  pattern: string,
  args: readonly unknown[],
): Subscription {
  const patterns = [Pattern.parse(pattern)];
  const specOf = (kind: SubscriberKind, options: WorkerOptions): SubscriberSpec => {
    const id = bus.registry.nextId();
    return { id, name: options.name ?? id, kind, patterns, options, tenant };
  };
  const [second, third] = args;
  if (typeof second !== 'function') {
    // An undefined second argument is far more often a misspelt method than a wish to pull.
    if (args.length > 1 || (args.length === 1 && !rule.isObject(second))) {
      throw new EventBusError(
        'MISSING_HANDLER',
        'The second argument of subscribe is not a function. Pass a handler, or only options to pull.',
      );
    }
    const subscriber = new PullSubscriber(specOf('pull', pullOptions(second ?? {}, 'options')), bus);
    return pullHandle(bus, bus.registry.add(subscriber), pattern);
  }
  const handler: Handler = (_, event, context) => (second as EventHandler)(event as BusEvent, context);
  const { sync, ...options } = callbackOptions(third ?? {}, 'options');
  const subscriber = sync
    ? new SyncSubscriber(specOf('sync', syncOptions(third, 'With sync, ')), bus, handler)
    : new Worker(specOf('callback', options), bus, handler);
  return handle(bus, bus.registry.add(subscriber), pattern);
}

function handle(bus: BusRuntime, subscriber: Subscriber, pattern: string): Subscription {
  const ready = Promise.all(subscriber.feeds.map((feed) => feed.ready)).then(noop);
  ready.catch(
    (error: Error) =>
      bus.isShuttingDown || bus.log.error(`Subscription ${subscriber.spec.id} failed: ${error.message}`),
  );
  return {
    id: subscriber.spec.id,
    pattern,
    isAsync: subscriber.spec.kind !== 'sync',
    get pendingCount() {
      return subscriber.queued;
    },
    get ready() {
      if (subscriber.feeds.length > 0) bus.lifecycle.connectEarly();
      return ready;
    },
    unsubscribe: () => bus.registry.remove(subscriber),
  };
}

function pullHandle(bus: BusRuntime, subscriber: PullSubscriber, pattern: string): PullSubscription {
  return Object.assign(handle(bus, subscriber, pattern), {
    take: () => subscriber.take(),
    poll: async (timeoutMs = 0) => subscriber.next(pollTimeout(timeoutMs, 'timeoutMs')),
    async *[Symbol.asyncIterator]() {
      try {
        for (let event; (event = await subscriber.next());) yield event;
      } finally {
        bus.registry.remove(subscriber);
      }
    },
  });
}
