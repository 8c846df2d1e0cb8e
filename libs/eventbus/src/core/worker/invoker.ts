import { aroundHandler } from '../bus/interceptor.js';
import type { BusRuntime } from '../bus/runtime.js';
import type { DedupeStore } from '../config/worker-options.js';
import { messageOf } from '../errors.js';
import type { BusEvent } from '../event.js';
import { quote } from '../logger.js';
import type { Delivery } from '../subscribers/delivery.js';
import type { Subscriber } from '../subscribers/subscriber.js';
import { withDeadline } from '../util/async.js';
import type { AttemptContext } from './context.js';
import { checkSharable, MemoryDedupeStore } from './dedupe.js';
import { completionOf, nextStepOf, type Handler } from './handler.js';
import { validate } from './schema.js';

const RECORD_TIMEOUT_MS = 10_000;

interface Dedupe {
  readonly store: DedupeStore;
  readonly windowMs: number;
}

/**
 * Makes one attempt: a fresh copy of the event, dedupe, validation, interceptors, the handler.
 * It gives a delivery that must not reach the handler a verdict, and leaves the rest to the worker.
 */
export class Invoker {
  private readonly dedupe: Dedupe | undefined;
  private readonly screens: boolean;

  constructor(
    private readonly worker: Subscriber,
    private readonly bus: BusRuntime,
    private readonly handler: Handler,
    private readonly onScreened: (context: AttemptContext) => void,
  ) {
    const { dedupe, schema } = worker.spec.options;
    if (dedupe) {
      const { store = 'memory', windowMs = 3_600_000, maxEntries = 100_000 } = dedupe === true ? {} : dedupe;
      if (store !== 'memory') checkSharable(worker.spec);
      const named = (): DedupeStore =>
        store === 'redis' ? bus.redisDedupeStore() : new MemoryDedupeStore(maxEntries);
      this.dedupe = { store: typeof store === 'object' ? store : named(), windowMs };
    }
    this.screens = this.dedupe !== undefined || schema !== undefined;
  }

  /** Under which name ids are remembered. */
  private get group(): string {
    const { spec, feeds, name } = this.worker;
    return (
      spec.options.group ?? feeds.find(({ group }) => group)?.group ?? `${this.bus.settings.source}.${name}`
    );
  }

  one(delivery: Delivery, context: AttemptContext): Promise<unknown> | undefined {
    if (this.screens || isStale(delivery)) return this.screened([delivery], context);
    const { event } = delivery;
    if (this.bus.interceptors.length > 0) return this.call([delivery], [event], context);
    return nextStepOf(this.handler(event.payload, event, context), context);
  }

  async screened(deliveries: readonly Delivery[], context: AttemptContext): Promise<void> {
    context.phase = 'screening';
    const inputs = await Promise.all(deliveries.map((delivery) => this.screen(delivery)));
    if (context.isAborted) return;
    const seen = new Set<string>();
    const passed: Delivery[] = [];
    const events: BusEvent[] = [];
    deliveries.forEach((delivery, index) => {
      const input = inputs[index]!;
      // A twin within the batch stays without a verdict: it shares the fate of the one that runs.
      if ('verdict' in input) delivery.verdict = input.verdict;
      else if (!this.dedupe || !seen.has(dedupeId(input.event))) {
        if (this.dedupe) seen.add(dedupeId(input.event));
        passed.push(delivery);
        events.push(input.event);
      }
    });
    if (passed.length === 0) return;
    context.phase = 'handling';
    const completion = this.call(passed, events, context);
    this.onScreened(context);
    await completion;
    if (!this.dedupe || context.isAborted) return;
    context.phase = 'recording';
    await this.remember(this.dedupe, [...seen]);
  }

  private async screen(delivery: Delivery): Promise<{ event: BusEvent } | Pick<Delivery, 'verdict'>> {
    if (delivery.verdict) return { verdict: delivery.verdict };
    if (isStale(delivery))
      delivery.event = await delivery.origin.link.decodeFor(this.worker, delivery.record!);
    const { event } = delivery;
    if (await this.dedupe?.store.has(this.group, dedupeId(event))) return { verdict: 'duplicate' };
    const { schema } = this.worker.spec.options;
    if (!schema) return { event };
    const result = await validate(schema, event.payload);
    if ('error' in result) return { verdict: { reason: 'invalid', error: result.error } };
    return { event: { ...event, payload: result.value } };
  }

  private call(
    deliveries: readonly Delivery[],
    events: BusEvent[],
    context: AttemptContext,
  ): Promise<unknown> | undefined {
    return aroundHandler(this.bus.interceptors, this.worker, deliveries, () => {
      const result = this.worker.spec.options.batch
        ? this.handler(
            events.map((event) => event.payload),
            events,
            context,
          )
        : this.handler(events[0]!.payload, events[0]!, context);
      const completion = completionOf(result, context);
      // An interceptor has to learn of a timeout, even if the handler never settles.
      return completion && this.bus.interceptors.length > 0 ? context.untilAborted(completion) : completion;
    });
  }

  /** The work is done, so a store that fails here must not make it run again. */
  private async remember({ store, windowMs }: Dedupe, ids: readonly string[]): Promise<void> {
    try {
      const recorded = Promise.all(ids.map(async (id) => store.add(this.group, id, windowMs)));
      await withDeadline(recorded, RECORD_TIMEOUT_MS, () => new Error('the store did not answer'));
    } catch (error) {
      const message = `${quote(this.worker.name)} could not record an event as done, so a redelivery would repeat it: ${messageOf(error)}`;
      this.bus.log.repeated('warn', `dedupe ${this.worker.name}`, message);
    }
  }
}

/** A handler may have changed the payload that it was given, and a broker still has it as published. */
function isStale(delivery: Delivery): boolean {
  return delivery.record !== undefined && (delivery.attempts > 1 || delivery.alone);
}

/** Tenants choose their ids independently, so one tenant's id must not hide another's event. */
function dedupeId({ id, tenant }: BusEvent): string {
  return tenant === undefined ? id : `${tenant}\n${id}`;
}
