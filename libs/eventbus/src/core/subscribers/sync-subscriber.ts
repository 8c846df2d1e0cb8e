import { aroundHandler } from '../bus/interceptor.js';
import type { BusRuntime } from '../bus/runtime.js';
import { AttemptContext } from '../worker/context.js';
import { completionOf, type Handler } from '../worker/handler.js';
import { faultOf } from '../worker/retry-policy.js';
import type { Delivery } from './delivery.js';
import { Subscriber, type Admission, type SubscriberSpec } from './subscriber.js';

/** Runs its handler on the publisher's stack. If the handler returns a promise, the publish waits for it. */
export class SyncSubscriber extends Subscriber {
  readonly queued = 0;
  running = 0;

  constructor(
    spec: SubscriberSpec,
    bus: BusRuntime,
    private readonly handler: Handler,
  ) {
    super(spec, bus);
  }

  override offer(delivery: Delivery, mayBlock: boolean): Admission | Promise<Admission> {
    if (this.isClosed) return super.offer(delivery, mayBlock);
    this.counts.offered++;
    return this.run(delivery);
  }

  protected enqueue(delivery: Delivery): void {
    void this.run(delivery);
  }

  protected takeOut(): Delivery[] {
    return [];
  }

  private run(delivery: Delivery): Admission | Promise<Admission> {
    const { event } = delivery;
    const context = new AttemptContext(this, ++delivery.attempts, event);
    this.running++;
    try {
      const result = aroundHandler(this.bus.interceptors, this, [delivery], () =>
        completionOf(this.handler(event.payload, event, context), context),
      );
      if (!result) return this.succeed(delivery);
      return result.then(
        () => this.succeed(delivery),
        (error: unknown) => this.fail(delivery, error),
      );
    } catch (error) {
      return this.fail(delivery, error);
    }
  }

  private succeed(delivery: Delivery): Admission {
    this.running--;
    this.settle(delivery, 'handled');
    this.checkQuiet();
    return true;
  }

  private fail(delivery: Delivery, error: unknown): Admission {
    this.running--;
    this.bury(delivery, faultOf(error));
    this.checkQuiet();
    return 'excused';
  }
}
