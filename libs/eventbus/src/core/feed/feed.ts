import type { Claim, IncomingRecord, Reader, ReaderStatus, Sink } from '../../engines/contract.js';
import type { ChannelCounts } from '../bus/counters.js';
import type { EngineLink } from '../bus/engine-link.js';
import type { BusRuntime } from '../bus/runtime.js';
import { EventBusError, messageOf } from '../errors.js';
import type { BusEvent } from '../event.js';
import { quote } from '../logger.js';
import { Delivery, type Origin } from '../subscribers/delivery.js';
import type { Subscriber } from '../subscribers/subscriber.js';
import { deferred, ignorable, isThenable, noop, RESOLVED } from '../util/async.js';
import { AdmissionLine } from './admission-line.js';
import { PartitionClaim } from './partition-claim.js';
import { undecodedEvent } from './undecoded.js';

export interface FeedStatus extends Omit<ReaderStatus, 'state'> {
  readonly engine: string;
  readonly group?: string;
  readonly state: ReaderStatus['state'] | 'closed';
  /** How many partitions it owns. */
  readonly partitions: number;
}

/** Brings one broker's records to one subscriber: it decodes, matches, and shares the queue among partitions. */
export class Feed implements Sink {
  /** Resolves when the engine is reading for the subscriber. */
  readonly ready: Promise<void>;
  /** Settles with `ready`, or resolves at a failure that will be retried. */
  readonly firstTry: Promise<void>;
  readonly keep: Origin['keep'];
  readonly maxUncommitted: number;
  /** How many open records one claim may have, so that a stuck or early partition leaves room for the rest. */
  share = 0;

  readonly line: AdmissionLine;
  private readonly claims = new Set<PartitionClaim<unknown>>();
  private readonly closing = new AbortController();
  private subscribing?: Promise<unknown>;
  private reader?: Reader;
  private error?: string;
  /** Records come in runs of one channel, which is then matched and looked up only once. */
  private lastWanted?: ChannelCounts;
  private isSealed = false;
  private closed?: Promise<void>;

  constructor(
    readonly subscriber: Subscriber,
    readonly link: EngineLink,
    readonly group: string | undefined,
    private readonly bus: BusRuntime,
  ) {
    // A backlog can wait in its log, and must leave room for events that cannot.
    const parts = subscriber.links.every((each) => each.isDurable) ? 1 : 2;
    this.line = new AdmissionLine(subscriber, Math.ceil(subscriber.capacity / parts));
    this.maxUncommitted = subscriber.spec.options.maxUncommitted ?? 50_000;
    this.keep = group === undefined ? undefined : bus.deadLetters.durableKeeper(link, group);
    const stumbled = deferred();
    this.ready = ignorable(this.open(stumbled.resolve));
    this.firstTry = ignorable(Promise.race([this.ready, stumbled.promise]));
  }

  get isDecoding(): boolean {
    for (const claim of this.claims) if (claim.isDecoding) return !this.isSealed;
    return false;
  }

  status(): FeedStatus {
    const { reader, error, closed } = this;
    const state = closed ? 'closed' : error === undefined ? 'joining' : 'crashed';
    const status = reader && !closed ? reader.status() : ({ state, error } as const);
    return { engine: this.link.name, group: this.group, partitions: this.claims.size, ...status };
  }

  deliver(record: IncomingRecord): void {
    if (this.closed) return;
    // Only a native source decodes asynchronously, and those are all durable.
    const delivery = this.read(record, this.link.origin) as Delivery | undefined;
    if (delivery) void this.subscriber.offer(delivery, true);
  }

  claim<Position>(onProgress?: () => void): Claim<Position> {
    const claim = new PartitionClaim<Position>(this, onProgress);
    this.claims.add(claim);
    this.divideQueue();
    if (this.closed) claim.revoke();
    else if (this.isSealed) void claim.release();
    return claim;
  }

  lost(count: number): void {
    this.link.counts.dropped.lost += count;
    const message = `Engine ${quote(this.link.name)} removed ${count} record(s) before ${quote(this.subscriber.name)} had handled them.`;
    this.bus.log.repeated('error', `lost ${this.subscriber.name}`, message);
  }

  forget(claim: PartitionClaim<unknown>): void {
    this.claims.delete(claim);
    this.divideQueue();
  }

  /** Decodes a record. Undefined means that it is not for this subscriber. */
  read(record: IncomingRecord, origin: Origin): Delivery | undefined | Promise<Delivery | undefined> {
    try {
      const event = this.link.decodeFor(this.subscriber, record);
      if (!isThenable<BusEvent>(event)) return this.deliveryOf(event, record, origin);
      return Promise.resolve(event).then(
        (decoded) => this.deliveryOf(decoded, record, origin),
        (error: unknown) => undecodable(record, origin, error),
      );
    } catch (error) {
      return undecodable(record, origin, error);
    }
  }

  /** Takes no more records. What has been started, and all before it, still runs. */
  seal(): void {
    // Without a group, what has been fetched will not come again.
    if (this.group === undefined) this.line.admit(true);
    this.isSealed = true;
    for (const claim of this.claims) void claim.release();
    if (!this.link.isDurable) void this.close();
  }

  /** Commits and stops reading. It never rejects. */
  close(): Promise<void> {
    return (this.closed ??= RESOLVED.then(async () => {
      this.closing.abort();
      for (const claim of this.claims) claim.close();
      this.line.close();
      await this.link.release(`The reader of ${quote(this.subscriber.name)}`, async () => {
        await this.subscribing?.catch(noop);
        await this.reader?.close();
      });
    }));
  }

  private async open(onRetry: () => void): Promise<void> {
    const { link, group, subscriber, closing } = this;
    const { patterns, options, native } = subscriber.spec;
    const request = {
      subscriber: subscriber.name,
      patterns,
      group,
      startFrom: options.startFrom ?? 'latest',
      native: native?.selection,
    };
    await link.connected;
    const engine = link.engine!;
    const firstTriedAt = new Date();
    await this.bus.registry.groups.warnIfRenamed(this);
    const subscribe = async (): Promise<void> => {
      // Publishes go ahead between tries, so "latest" has to stay the moment of the first. A group that
      // exists is not given that date, or it would skip the older records of a topic that is new to it.
      const isLate = this.error !== undefined && request.startFrom === 'latest' && engine.capabilities.replay;
      const isDated = isLate && (group === undefined || !(await engine.groups?.())?.includes(group));
      if (closing.signal.aborted) return;
      this.reader = await engine.subscribe(isDated ? { ...request, startFrom: firstTriedAt } : request, this);
    };
    await link.keepTrying(
      () => (this.subscribing = subscribe()),
      closing.signal,
      (error, willRetry) => {
        this.error = messageOf(error);
        if (willRetry) onRetry();
      },
    );
  }

  private deliveryOf(event: BusEvent, record: IncomingRecord, origin: Origin): Delivery | undefined {
    const { subscriber } = this;
    const { channel } = event;
    const known = this.lastWanted?.channel === channel ? this.lastWanted : undefined;
    const isWanted =
      subscriber.spec.native !== undefined ||
      ((known !== undefined || subscriber.matches(channel)) && subscriber.sees(event));
    if (!isWanted && record.redriven !== true) return undefined;
    this.link.counts.delivered++;
    const counts = known ?? this.bus.channels.countsOf(channel);
    counts.delivered++;
    if (isWanted && counts.channel === channel) this.lastWanted = counts;
    const delivery = new Delivery(event, origin, record);
    delivery.redriven = record.redriven === true;
    // Its letter has been closed, so skipping it would lose it. That can happen during a rolling deploy.
    if (!isWanted) {
      const message = `The instance of ${quote(subscriber.name)} that got the redrive does not handle ${quote(channel)}.`;
      delivery.verdict = { reason: 'rejected', error: new EventBusError('WORKER_NOT_FOUND', message) };
    }
    return delivery;
  }

  private divideQueue(): void {
    this.share = Math.ceil(this.line.capacity / Math.max(1, this.claims.size)) + this.subscriber.parallelism;
  }
}

function undecodable(record: IncomingRecord, origin: Origin, error: unknown): Delivery {
  const delivery = new Delivery(undecodedEvent(record), origin, record);
  delivery.verdict = { reason: 'undecodable', error };
  return delivery;
}
