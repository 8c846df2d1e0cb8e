import { EventBusError } from '../errors.js';
import type { BusEvent } from '../event.js';
import { quote } from '../logger.js';
import { Delivery } from '../subscribers/delivery.js';
import type { Admission, Miss } from '../subscribers/subscriber.js';
import type { Route } from './routes.js';

/** Who got an event. A plain number means that this many did, and nobody missed it. */
export type Reach =
  number | { readonly delivered: number; readonly misses: readonly { name: string; miss: Miss }[] };

/** Offers an event to each subscriber in memory. All are offered it at once, so a full queue delays no other. */
export function fanOut(
  route: Route,
  event: BusEvent,
  mayBlock: boolean,
  signal?: AbortSignal,
): Reach | Promise<Reach> {
  const { subscribers, link, rotating } = route;
  const first = rotating > 0 ? route.turn++ : 0;
  let delivered = 0;
  let unsettled: { name: string; admission: Admission | Promise<Admission> }[] | undefined;
  for (let index = 0; index < subscribers.length; index++) {
    const subscriber = subscribers[index < rotating ? (first + index) % rotating : index]!;
    if (!subscriber.takes(event)) continue;
    const admission =
      subscriber.takeBare(event, link.origin) ||
      subscriber.offer(new Delivery(event, link.origin), mayBlock, signal);
    if (admission === true) delivered++;
    else (unsettled ??= []).push({ name: subscriber.name, admission });
  }
  countDelivered(route, delivered);
  return unsettled === undefined ? delivered : awaitAdmissions(route, delivered, unsettled);
}

export function countDelivered({ link, counts }: Route, delivered: number): void {
  link.counts.delivered += delivered;
  counts.delivered += delivered;
}

async function awaitAdmissions(
  route: Route,
  deliveredAtOnce: number,
  unsettled: readonly { name: string; admission: Admission | Promise<Admission> }[],
): Promise<Reach> {
  const misses: { name: string; miss: Miss }[] = [];
  for (const { name, admission } of unsettled) {
    const result = await admission;
    if (result === true) countDelivered(route, 1);
    else misses.push({ name, miss: result });
  }
  return { delivered: deliveredAtOnce + unsettled.length - misses.length, misses };
}

const MISS_ERRORS = [
  ['drained', 'BUS_DRAINED', 'the bus has been drained. Publish before shutdown, or use a durable engine'],
  ['aborted', 'ABORTED', 'the publish was aborted while it waited for room'],
  ['full', 'QUEUE_FULL', 'the queue is full. The copy is a dead letter; raise queueCapacity or concurrency'],
] as const;

/** The error that a publish rejects with, if someone missed the event without having chosen to. */
export function missError(reach: Reach, channel: string): EventBusError | undefined {
  if (typeof reach === 'number') return undefined;
  for (const [kind, code, why] of MISS_ERRORS) {
    const subscribers = reach.misses.filter(({ miss }) => miss === kind).map(({ name }) => name);
    if (subscribers.length === 0) continue;
    return new EventBusError(
      code,
      `${subscribers.map(quote).join(', ')} missed an event on ${quote(channel)}: ${why}.`,
      { subscribers },
    );
  }
  return undefined;
}
