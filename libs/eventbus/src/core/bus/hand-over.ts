import { EventBusError } from '../errors.js';
import type { BusEvent } from '../event.js';
import { quote } from '../logger.js';
import { Delivery, type Origin } from '../subscribers/delivery.js';
import type { Subscriber } from '../subscribers/subscriber.js';
import { countDelivered } from './fan-out.js';
import type { Route } from './routes.js';

interface Failure {
  readonly subscriber: string;
  readonly why: string;
  /** The subscriber used up its own attempts, so offering it the event again would only repeat them. */
  readonly isFinal: boolean;
}

/**
 * Gives an event to the subscribers in memory on behalf of a durable source, and resolves when all
 * have handled it. Their failures come back as a rejection instead of dead letters in memory, which
 * a crash would lose. `only` names those who still need it.
 */
export async function handOver(
  route: Route,
  event: BusEvent,
  only?: readonly string[],
  signal?: AbortSignal,
): Promise<number> {
  const subscribers = route.subscribers.filter((each) =>
    only ? each.sees(event) && only.includes(each.name) : each.takes(event),
  );
  if (subscribers.length === 0) {
    throw new EventBusError(
      'NO_SUBSCRIBER',
      `Nothing handles ${quote(event.channel)} in memory, so the forwarded event would be lost.`,
    );
  }
  const results = await Promise.all(
    subscribers.map((subscriber) => handTo(subscriber, route, event, signal)),
  );
  const failures = results.filter((failure) => failure !== undefined);
  if (failures.length === 0) return subscribers.length;
  const details = failures.map(({ subscriber, why }) => `${quote(subscriber)}: ${why}`).join('; ');
  throw new EventBusError(
    'FORWARD_FAILED',
    `The event forwarded to ${quote(event.channel)} was not handled. ${details}`,
    {
      subscribers: failures.map(({ subscriber }) => subscriber),
      retryable: !failures.some(({ isFinal }) => isFinal),
    },
  );
}

function handTo(
  subscriber: Subscriber,
  route: Route,
  event: BusEvent,
  signal?: AbortSignal,
): Promise<Failure | undefined> {
  return new Promise((resolve) => {
    let failure: Failure = { subscriber: subscriber.name, why: 'it stopped or had no room', isFinal: false };
    const origin: Origin = {
      link: route.link,
      redelivers: false,
      active: true,
      keep: ({ reason, error }) => {
        failure = { ...failure, why: error.message, isFinal: reason !== 'overflow' && reason !== 'shutdown' };
        return Promise.resolve(undefined);
      },
      started() {},
      settled: (_, outcome) =>
        resolve(outcome === 'deadLettered' || outcome === 'dropped' ? failure : undefined),
    };
    void Promise.resolve(subscriber.offerPatiently(new Delivery(event, origin), Infinity, signal)).then(
      (admission) => {
        if (admission === true) countDelivered(route, 1);
      },
    );
  });
}
