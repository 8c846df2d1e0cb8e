import type { BusEvent } from '../event.js';
import type { Delivery } from '../subscribers/delivery.js';
import type { Subscriber } from '../subscribers/subscriber.js';
import type { EngineLink } from './engine-link.js';

/** How tracing, notifications and the test kit see events go by. With none installed they cost nothing. */
export interface Interceptor {
  /** Wraps a publish. It calls `next` at once, to keep call order, and may give it a changed copy of the event. */
  publish?<T>(event: BusEvent, link: EngineLink, next: (event: BusEvent) => T | Promise<T>): T | Promise<T>;
  /** Wraps one call of a handler. `next` throws, or gives a promise, or gives undefined if the handler is done. */
  handle?(
    subscriber: Subscriber,
    deliveries: readonly Delivery[],
    next: HandlerCall,
  ): ReturnType<HandlerCall>;
}

export type HandlerCall = () => Promise<unknown> | undefined;

export function aroundHandler(
  interceptors: readonly Interceptor[],
  subscriber: Subscriber,
  deliveries: readonly Delivery[],
  call: HandlerCall,
): ReturnType<HandlerCall> {
  return interceptors.reduceRight<HandlerCall>(
    (next, each) => (each.handle ? () => each.handle!(subscriber, deliveries, next) : next),
    call,
  )();
}

export function aroundPublish<T>(
  interceptors: readonly Interceptor[],
  event: BusEvent,
  link: EngineLink,
  send: (event: BusEvent) => T | Promise<T>,
): T | Promise<T> {
  return interceptors.reduceRight<typeof send>(
    (next, each) => (each.publish ? (current) => each.publish!(current, link, next) : next),
    send,
  )(event);
}
