import type { DeadLetterStore, IncomingRecord, StoredDeadLetter } from '../../engines/contract.js';
import type { EngineLink } from '../bus/engine-link.js';
import type { BusRuntime } from '../bus/runtime.js';
import * as rule from '../config/rules.js';
import { EventBusError, messageOf } from '../errors.js';
import { quote } from '../logger.js';
import { Pattern } from '../pattern.js';
import { Delivery, type Origin } from '../subscribers/delivery.js';
import type { Subscriber } from '../subscribers/subscriber.js';
import { deadLetterFilter, type DeadLetter, type DeadLetterFilter } from './dead-letter.js';
import type { MemoryLetter } from './memory-store.js';

const DEFAULT_LIMIT = 10_000;
const REDRIVE_WAIT_MS = 10_000;

interface Found extends MemoryLetter {
  readonly durable?: { readonly store: DeadLetterStore; readonly stored: StoredDeadLetter };
}

/** Lists, redrives and discards dead letters, wherever they are kept. `tenant` confines a call to that tenant. */
export class DeadLetterDesk {
  /** Letters that are being redriven or discarded, which a second call must not find. */
  private readonly busy = new Set<string>();

  constructor(private readonly bus: BusRuntime) {}

  async list(filter: DeadLetterFilter = {}, tenant?: string): Promise<DeadLetter[]> {
    const { offset = 0, limit = DEFAULT_LIMIT, ...wanted } = deadLetterFilter(filter, 'filter');
    const page: DeadLetter[] = [];
    let skipped = 0;
    for await (const letter of this.scan(wanted)) {
      if (tenant !== undefined && letter.event.tenant !== tenant) continue;
      if (skipped++ >= offset && page.push(letter) === limit) break;
    }
    return page;
  }

  /** Every letter that matches, without holding them all. */
  async *scan(filter: Omit<DeadLetterFilter, 'offset' | 'limit'>): AsyncGenerator<DeadLetter> {
    const pattern = filter.channel === undefined ? undefined : Pattern.parse(filter.channel);
    const fits = (key: 'worker' | 'reason' | 'engine' | 'tenant', value?: string): boolean =>
      filter[key] === undefined || filter[key] === value;
    const fitsHeading = ({ id, worker, reason }: DeadLetter | StoredDeadLetter): boolean =>
      fits('worker', worker) && fits('reason', reason) && !this.busy.has(id);
    const fitsEvent = ({ event }: DeadLetter): boolean =>
      fits('tenant', event.tenant) && (pattern?.matches(event.channel) ?? true);

    for (const { letter } of this.bus.deadLetters.memory.all()) {
      if (fits('engine', letter.engine) && fitsHeading(letter) && fitsEvent(letter)) yield letter;
    }
    for (const link of this.durableLinks().filter(({ name }) => fits('engine', name))) {
      for await (const stored of link.deadLetterStore().scan()) {
        const letter = fitsHeading(stored) && (await this.open(stored, link));
        if (letter && fitsEvent(letter)) yield letter;
      }
    }
  }

  async redrive(id: string, tenant?: string): Promise<void> {
    const found = await this.checkOut(id, tenant);
    const { durable } = found;
    let isRunning = false;
    try {
      if (durable?.store.requeue) {
        await durable.store.requeue(durable.stored);
      } else {
        await this.runHere(found);
        // A durable letter is the only durable copy, so it stays until the event has an outcome.
        isRunning = durable !== undefined;
      }
      if (!isRunning) await this.remove(found);
    } finally {
      if (!isRunning) this.busy.delete(id);
    }
  }

  async discard(id: string, tenant?: string): Promise<void> {
    const found = await this.checkOut(id, tenant);
    await this.remove(found).finally(() => this.busy.delete(id));
  }

  private durableLinks(): EngineLink[] {
    return this.bus.settings.enabled ? this.bus.links.filter((link) => link.isDurable) : [];
  }

  private async checkOut(id: string, tenant: string | undefined): Promise<Found> {
    rule.name(id, 'The id of a dead letter');
    const notFound = (): EventBusError =>
      new EventBusError(
        'DEAD_LETTER_NOT_FOUND',
        `There is no dead letter ${quote(id)}. It may have been redriven, discarded or evicted.`,
      );
    if (this.busy.has(id)) throw notFound();
    this.busy.add(id);
    try {
      const found = this.bus.deadLetters.memory.get(id) ?? (await this.findDurable(id));
      if (!found || (tenant !== undefined && found.letter.event.tenant !== tenant)) throw notFound();
      return found;
    } catch (error) {
      this.busy.delete(id);
      throw error;
    }
  }

  /** An engine that is down matters only if no other has the letter. */
  private async findDurable(id: string): Promise<Found | undefined> {
    const failures: unknown[] = [];
    for (const link of this.durableLinks()) {
      try {
        const store = link.deadLetterStore();
        const stored = await store.get(id);
        if (stored)
          return {
            letter: await this.open(stored, link),
            link,
            record: stored.record,
            durable: { store, stored },
          };
      } catch (error) {
        failures.push(error);
      }
    }
    if (failures.length > 0) throw failures[0];
    return undefined;
  }

  private async open(stored: StoredDeadLetter, link: EngineLink): Promise<DeadLetter> {
    const { id, worker, reason, error, attempts, failedAt, record } = stored;
    const event = await link.decodeOrRaw(this.bus.registry.named(worker), record);
    return { id, event, worker, engine: link.name, reason, error, attempts, failedAt };
  }

  private async remove({ letter, durable }: Found): Promise<void> {
    if (durable) await durable.store.remove(durable.stored);
    else this.bus.deadLetters.memory.remove(letter.id);
  }

  private async runHere(found: Found): Promise<void> {
    const { letter, link, record, durable } = found;
    const { registry } = this.bus;
    // A generated name means another subscriber after a restart. The group does not.
    const subscriber = durable
      ? registry
          .all()
          .find(({ feeds }) =>
            feeds.some((feed) => feed.link === link && feed.group === durable.stored.group),
          )
      : registry.named(letter.worker);
    if (!subscriber?.isEnabled) {
      const message = `${quote(letter.worker)} does not run in this process. Redrive from an instance where it does.`;
      throw new EventBusError('WORKER_NOT_FOUND', message);
    }
    const origin = durable ? this.durableOrigin(found, durable.stored.group) : link.origin;
    const delivery = record
      ? await reread(subscriber, link, record, origin)
      : new Delivery(letter.event, origin);
    delivery.redriven = true;
    const admission = await subscriber.offerPatiently(delivery, REDRIVE_WAIT_MS);
    if (admission === 'full' || admission === 'drained' || subscriber.isClosed) {
      const [code, why] =
        admission === 'full'
          ? (['QUEUE_FULL', 'has a full queue'] as const)
          : (['BUS_DRAINED', 'has stopped'] as const);
      throw new EventBusError(code, `${quote(letter.worker)} ${why}. The dead letter is kept.`);
    }
  }

  private durableOrigin(found: Found, group: string): Origin {
    const { id } = found.letter;
    const removeLetter = (): Promise<void> =>
      this.remove(found).catch((error: unknown) => {
        this.bus.log.warn(
          `Dead letter ${quote(id)} was redriven but could not be removed: ${messageOf(error)}`,
        );
      });
    return {
      link: found.link,
      redelivers: true,
      active: true,
      keep: this.bus.deadLetters.durableKeeper(found.link, group),
      started() {},
      settled: (_, outcome) => {
        if (outcome === 'dropped') this.busy.delete(id);
        else this.bus.quiet.track(removeLetter().finally(() => this.busy.delete(id)));
      },
    };
  }
}

/** It rejects if the record still cannot be decoded, and the dead letter then stays as it is. */
async function reread(
  subscriber: Subscriber,
  link: EngineLink,
  record: IncomingRecord,
  origin: Origin,
): Promise<Delivery> {
  return new Delivery(await link.decodeFor(subscriber, record), origin, record);
}
