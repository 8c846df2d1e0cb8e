import type { EngineLink } from '../core/bus/engine-link.js';
import type { HandlerCall, Interceptor } from '../core/bus/interceptor.js';
import type { BusEvent } from '../core/event.js';
import type { Delivery } from '../core/subscribers/delivery.js';
import type { Subscriber } from '../core/subscribers/subscriber.js';
import { Fifo } from '../core/util/fifo.js';
import { Worker } from '../core/worker/worker.js';
import { keep } from './stand-in-engine.js';

/** One event that one handler has finished. */
export interface HandledEvent<E = BusEvent> {
  /** The name of the worker or subscription. */
  readonly worker: string;
  /** The attempt that succeeded, from 1. */
  readonly attempt: number;
  readonly event: E;
}

/** Notes what is published and handled, and puts the events of the memory engine through its codec. */
export class Recorder implements Interceptor {
  published = new Fifo<BusEvent>();
  handled = new Fifo<HandledEvent>();

  constructor(private readonly byReference: boolean) {}

  clear(): void {
    this.published = new Fifo();
    this.handled = new Fifo();
  }

  publish<T>(event: BusEvent, link: EngineLink, next: (event: BusEvent) => T | Promise<T>): T | Promise<T> {
    if (this.byReference && !link.engine) {
      keep(this.published, event);
      return next(event);
    }
    const record = link.encode(event);
    // Each call gives a copy, so a handler that changes its payload does not change the note.
    const decode = (): BusEvent => link.decodeFor(undefined, record) as BusEvent;
    keep(this.published, decode());
    return next(link.engine ? event : decode());
  }

  handle(
    subscriber: Subscriber,
    deliveries: readonly Delivery[],
    next: HandlerCall,
  ): ReturnType<HandlerCall> {
    const notes = deliveries.map(({ event, attempts }) => ({
      worker: subscriber.name,
      attempt: attempts,
      event,
    }));
    const counts = attemptWatch(subscriber, deliveries[0]!);
    const note = (): undefined => {
      if (counts()) for (const each of notes) keep(this.handled, each);
    };
    return next()?.then(note) ?? note();
  }
}

/** Tells whether an attempt still counts: one that has timed out may yet resolve. */
function attemptWatch(subscriber: Subscriber, delivery: Delivery): () => boolean {
  if (!(subscriber instanceof Worker)) return () => true;
  const { context } =
    subscriber.slots.inUse().find((slot) => slot.delivery === delivery || slot.batch?.includes(delivery)) ??
    {};
  return () => context?.isAborted === false;
}
