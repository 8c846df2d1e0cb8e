import { messageOf } from '../errors.js';
import { quote } from '../logger.js';
import type { Delivery, Fault, Outcome } from '../subscribers/delivery.js';
import { callHook } from './hooks.js';
import { faultOf, retryDelay } from './retry-policy.js';
import type { Worker } from './worker.js';

/** What becomes of a worker's failed deliveries: another try after a back-off, or a dead letter. */
export class Setbacks {
  /** Deliveries that hold their key but no slot: in a back-off, with its timer, or on their way to a dead letter. */
  readonly resting = new Map<Delivery, NodeJS.Timeout | undefined>();
  retries = 0;

  /** @param resume tells the worker that something may run or enter now. */
  constructor(
    private readonly worker: Worker,
    private readonly finish: (delivery: Delivery, outcome: Outcome) => void,
    private readonly resume: () => void,
  ) {}

  /** Takes the deliveries of one failed call. */
  add(deliveries: readonly Delivery[], error: unknown): void {
    if (deliveries.length > 1) this.splitBatch(deliveries);
    else if (deliveries[0]) this.retryOrBury(deliveries[0], error);
  }

  /** The key stays held until the dead letter is stored, so a crash cannot replay it behind later events. */
  bury(delivery: Delivery, fault: Fault): void {
    const { worker } = this;
    const outcome = worker.bus.deadLetters.bury(worker, delivery, fault);
    if (typeof outcome === 'string') return this.finish(delivery, outcome);
    worker.queue.hold(delivery);
    this.resting.set(delivery, undefined);
    void outcome.then((result) => {
      if (!this.resting.delete(delivery)) return;
      this.finish(delivery, result);
      this.resume();
    });
  }

  takeOut(matches: (delivery: Delivery) => boolean): Delivery[] {
    const taken = [...this.resting.keys()].filter(matches);
    for (const delivery of taken) {
      clearTimeout(this.resting.get(delivery));
      this.resting.delete(delivery);
      this.worker.queue.release(delivery);
    }
    return taken;
  }

  /** Nobody knows which item was at fault, so each runs again alone, and this attempt does not count. */
  private splitBatch(batch: readonly Delivery[]): void {
    for (const delivery of batch) {
      delivery.attempts--;
      delivery.alone = true;
    }
    this.worker.queue.putBack(batch);
  }

  private retryOrBury(delivery: Delivery, error: unknown): void {
    const { worker } = this;
    const { bus, name, hooks, spec } = worker;
    void callHook(worker, 'handleError', () => hooks.onError?.(delivery.event, error));
    let delayMs: number | undefined;
    void callHook(worker, 'retry.when', () => (delayMs = retryDelay(spec.options.retry, delivery, error)));
    if (delayMs === undefined) return this.bury(delivery, faultOf(error));
    this.retries++;
    const { id, channel } = delivery.event;
    const message = `${quote(name)} failed attempt ${delivery.attempts} at event ${quote(id)} on ${quote(channel)}, and tries again in ${delayMs} ms: ${messageOf(error)}`;
    bus.log.repeated('warn', `retry ${name}`, message);
    delivery.alone = true;
    worker.queue.hold(delivery);
    this.resting.set(delivery, setTimeout(this.endBackoff, bus.skipsBackoff ? 0 : delayMs, delivery));
  }

  private readonly endBackoff = (delivery: Delivery): void => {
    this.resting.delete(delivery);
    this.worker.queue.retry(delivery);
    this.resume();
  };
}
