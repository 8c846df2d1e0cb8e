import { randomUUID } from 'node:crypto';
import type { EngineLink } from '../bus/engine-link.js';
import type { BusRuntime } from '../bus/runtime.js';
import { describeError, messageOf } from '../errors.js';
import { quote } from '../logger.js';
import { DEAD_LETTER_PREFIX } from '../pattern.js';
import type { Delivery, Fault, Origin, Outcome } from '../subscribers/delivery.js';
import type { Subscriber } from '../subscribers/subscriber.js';
import { backoffDelay, pause } from '../util/async.js';
import type { DeadLetter } from './dead-letter.js';
import { MemoryDeadLetterStore } from './memory-store.js';

/** Turns failures into dead letters: stores them, counts them and announces them. */
export class DeadLetterIntake {
  readonly memory: MemoryDeadLetterStore;

  constructor(private readonly bus: BusRuntime) {
    this.memory = new MemoryDeadLetterStore(bus.settings.deadLetterCapacity);
  }

  /** The outcome is `dropped` if the delivery became someone else's before a store took it. */
  bury(subscriber: Subscriber, delivery: Delivery, fault: Fault): Outcome | Promise<Outcome> {
    const { origin, event, record, attempts } = delivery;
    const letter: DeadLetter = {
      id: randomUUID(),
      event,
      worker: subscriber.name,
      engine: origin.link.name,
      reason: fault.reason,
      error: describeError(fault.error),
      attempts,
      failedAt: Date.now(),
    };
    // No handler ran, so no interceptor has seen this failure.
    if (delivery.verdict === fault) {
      this.bus.notifier.message('failed', event, origin.link, {
        subscriber: subscriber.name,
        error: letter.error.message,
      });
    }
    if (origin.keep || (record && attempts > 0)) return this.store(subscriber, letter, delivery);
    this.keepInMemory(letter, delivery);
    return 'deadLettered';
  }

  /** How the records of one group on a durable engine are kept. */
  durableKeeper(link: EngineLink, group: string): NonNullable<Origin['keep']> {
    return async ({ id, worker, reason, error, attempts, failedAt }, { record }) => {
      const stored = { id, worker, group, reason, error, attempts, failedAt, record: record! };
      return (await link.engine!.deadLetters!.add(stored)) ?? id;
    };
  }

  private async store(subscriber: Subscriber, draft: DeadLetter, delivery: Delivery): Promise<Outcome> {
    const { origin, record } = delivery;
    // The handler may have changed its copy.
    const letter = record ? { ...draft, event: await origin.link.decodeOrRaw(subscriber, record) } : draft;
    if (!origin.keep) {
      this.keepInMemory(letter, delivery);
      return 'deadLettered';
    }
    for (let failures = 1; origin.active && !this.bus.stopping.aborted; failures++) {
      try {
        const id = await origin.keep(letter, delivery);
        if (id !== undefined) this.report({ ...letter, id }, origin.link);
        return 'deadLettered';
      } catch (error) {
        const message = `A dead letter of ${quote(letter.worker)} could not be stored, so its event is not acknowledged yet: ${messageOf(error)}`;
        this.bus.log.repeated('error', `store ${letter.worker}`, message);
        await pause(backoffDelay(failures), this.bus.stopping);
      }
    }
    return 'dropped';
  }

  private keepInMemory(letter: DeadLetter, { origin: { link }, record }: Delivery): void {
    if (this.memory.add({ letter, link, record })) {
      const message = `The oldest dead letter in memory was evicted: deadLetterCapacity is ${this.bus.settings.deadLetterCapacity}.`;
      this.bus.log.repeated('warn', 'evicted', message);
    }
    this.report(letter, link);
  }

  private report(letter: DeadLetter, link: EngineLink): void {
    const { event, worker, reason, error } = letter;
    link.counts.deadLettered++;
    this.bus.channels.countsOf(event.channel).failed++;
    const message = `Event ${quote(event.id)} on ${quote(event.channel)} is a dead letter of ${quote(worker)} (${reason}): ${error.message}`;
    this.bus.log.repeated('error', `dead ${worker}`, message);
    // Announcing the failure of an announcement would make a loop.
    if (reason === 'shutdown' || event.channel.startsWith(DEAD_LETTER_PREFIX)) return;
    this.bus.publisher.announce(DEAD_LETTER_PREFIX + event.channel, letter, {
      source: worker,
      tenant: event.tenant,
    });
  }
}
