import type { IncomingRecord } from '../../engines/contract.js';
import type { DropReason } from '../bus/counters.js';
import type { EngineLink } from '../bus/engine-link.js';
import type { BusRuntime } from '../bus/runtime.js';
import type { WorkerOptions } from '../config/worker-options.js';
import { EventBusError } from '../errors.js';
import type { BusEvent } from '../event.js';
import type { Feed } from '../feed/feed.js';
import { quote } from '../logger.js';
import type { Pattern } from '../pattern.js';
import type { Decoder, Delivery, Fault, Origin, Outcome } from './delivery.js';
import { WaitingRoom, type WaitEnd } from './waiting-room.js';

export type SubscriberKind = 'worker' | 'callback' | 'sync' | 'pull';

/** Why a subscriber did not get an event. All but `excused` make `publish` reject. */
export type Miss = 'full' | 'drained' | 'aborted' | 'excused';

export type Admission = true | Miss;

/** Records that are not bus events, chosen and decoded in one engine's own terms. */
export interface NativeSource {
  readonly link: EngineLink;
  /** Given to the engine as `ReadRequest.native`. */
  readonly selection: unknown;
  /** What it reads, for stats and logs. */
  readonly labels: readonly string[];
  readonly decode: Decoder;
  /** What `ordering: 'key'` goes by, when the decoded key is not a string. */
  readonly keyOf?: (record: IncomingRecord) => string | undefined;
}

export interface SubscriberSpec {
  readonly id: string;
  readonly name: string;
  readonly kind: SubscriberKind;
  readonly patterns: readonly Pattern[];
  readonly options: WorkerOptions;
  readonly tenant?: string;
  readonly native?: NativeSource;
}

/** What every kind of subscriber shares: the bound on its queue, the overflow policy and the accounts. */
export abstract class Subscriber {
  readonly name: string;
  readonly capacity: number;
  readonly feeds: Feed[] = [];
  /** The engines that it listens on. */
  links: readonly EngineLink[] = [];
  /** Those in this process with the same `group`, itself included, when there are several. */
  peers: readonly Subscriber[] | undefined = undefined;
  /** False on an instance where it is declared but does not run. */
  isEnabled = true;
  isClosed = false;
  /** offered = handled + deadLettered + expired + dropped + pending. The last two counts are parts of others. */
  readonly counts = {
    offered: 0,
    handled: 0,
    deadLettered: 0,
    expired: 0,
    dropped: 0,
    overflowed: 0,
    duplicates: 0,
  };

  private readonly waitingRoom = new WaitingRoom();
  private readonly tenant: string | undefined;
  /** Dead letters on their way to a store, which have left the queue or never got in. */
  private burying = 0;

  constructor(
    readonly spec: SubscriberSpec,
    readonly bus: BusRuntime,
  ) {
    this.name = spec.name;
    this.tenant = spec.tenant;
    this.capacity = spec.options.queueCapacity ?? bus.settings.queueCapacity;
  }

  /** Events in the queue, which is what `capacity` bounds. */
  abstract get queued(): number;
  /** Events that a handler has now. */
  abstract get running(): number;
  /** Takes out the queued deliveries that match. */
  protected abstract takeOut(matches: (delivery: Delivery) => boolean): Delivery[];
  protected abstract enqueue(delivery: Delivery): void;

  /** How many events it can work on at once. */
  get parallelism(): number {
    return 1;
  }

  get pending(): number {
    return this.queued + this.running + this.waitingRoom.size + this.burying;
  }

  get hasRoom(): boolean {
    return this.queued < this.capacity;
  }

  /** Whether it has enough at hand to keep busy, even if its queue has room. */
  get isWellFed(): boolean {
    return false;
  }

  /** Whether `idle()` and the drain have nothing to wait for here. */
  get isQuiet(): boolean {
    return this.pending === 0 && !this.feeds.some((feed) => feed.isDecoding);
  }

  matches(channel: string): boolean {
    for (const pattern of this.spec.patterns) if (pattern.matches(channel)) return true;
    return false;
  }

  /** Whether an event on a matching channel is for this tenant. */
  sees(event: BusEvent): boolean {
    return this.tenant === undefined || this.tenant === event.tenant;
  }

  /** In memory, one member of a group takes each event, and always the same one for a key. */
  takes(event: BusEvent): boolean {
    const { peers } = this;
    return (
      this.sees(event) && (peers === undefined || peers[hash(event.key ?? event.id) % peers.length] === this)
    );
  }

  /** A cheaper `offer` for an event that is only in memory. False means that it has to be offered. */
  takeBare(_event: BusEvent, _origin: Origin): boolean {
    return false;
  }

  /** Applies the overflow policy. `mayBlock` is false for a publisher that must not wait without a bound. */
  offer(delivery: Delivery, mayBlock: boolean, signal?: AbortSignal): Admission | Promise<Admission> {
    this.counts.offered++;
    if (this.hasRoom && !this.isClosed) {
      this.enqueue(delivery);
      return true;
    }
    const { overflow = this.bus.settings.overflow, offerTimeoutMs = this.bus.settings.offerTimeoutMs } =
      this.spec.options;
    if (overflow === 'drop' && !this.isClosed) {
      this.overflow(delivery);
      return 'excused';
    }
    return this.waitForRoom(delivery, overflow === 'block' && mayBlock ? Infinity : offerTimeoutMs, signal);
  }

  /** Waits for room whatever the policy, for an event that is safe elsewhere in the meantime. */
  offerPatiently(
    delivery: Delivery,
    timeoutMs: number,
    signal?: AbortSignal,
  ): Admission | Promise<Admission> {
    if (this.hasRoom) return this.offer(delivery, false);
    this.counts.offered++;
    return this.waitForRoom(delivery, timeoutMs, signal);
  }

  /** Queues a record of a durable engine, whose feed has seen to it that there is room. */
  accept(delivery: Delivery): void {
    this.counts.offered++;
    this.enqueue(delivery);
  }

  /** Drops the queued deliveries that match, unacknowledged. */
  purge(matches: (delivery: Delivery) => boolean): void {
    for (const delivery of this.takeOut(matches)) this.settle(delivery, 'dropped');
    this.refill();
    this.checkQuiet();
  }

  /** Takes no more events, and sends away the publishes that wait. */
  close(): void {
    this.isClosed = true;
    this.waitingRoom.close();
  }

  checkQuiet(): void {
    if (this.bus.quiet.isAwaited && this.isQuiet) this.bus.quiet.check();
  }

  /** Lets in what was waiting for room. Call it whenever `queued` has fallen. */
  protected refill(): void {
    while (this.waitingRoom.size > 0 && this.hasRoom) this.waitingRoom.admitOne();
    for (let index = 0; index < this.feeds.length; index++) this.feeds[index]!.line.admit();
  }

  protected settle(delivery: Delivery, outcome: Outcome): void {
    if (outcome === 'handled') {
      this.counts.handled++;
    } else if (outcome === 'duplicate') {
      this.counts.dropped++;
      this.counts.duplicates++;
    } else {
      this.counts[outcome]++;
      if (outcome === 'expired') delivery.origin.link.counts.expired++;
    }
    delivery.origin.settled(delivery, outcome);
  }

  /** Makes a dead letter of a delivery that holds no place in the queue. */
  protected bury(delivery: Delivery, fault: Fault): void {
    const outcome = this.bus.deadLetters.bury(this, delivery, fault);
    if (typeof outcome === 'string') return this.settle(delivery, outcome);
    this.burying++;
    void outcome.then((result) => {
      this.burying--;
      this.settle(delivery, result);
      this.checkQuiet();
    });
  }

  private waitForRoom(
    delivery: Delivery,
    timeoutMs: number,
    signal?: AbortSignal,
  ): Admission | Promise<Admission> {
    if (this.isClosed) return this.endWait(delivery, 'closed');
    if (timeoutMs === 0 || this.waitingRoom.size >= this.bus.settings.maxWaitingPublishes) {
      return this.endWait(delivery, 'timeout');
    }
    return new Promise((resolve) => {
      this.waitingRoom.wait(timeoutMs, signal, (how) => resolve(this.endWait(delivery, how)));
    });
  }

  private endWait(delivery: Delivery, how: WaitEnd): Admission {
    switch (how) {
      case 'admitted':
        this.enqueue(delivery);
        return true;
      case 'timeout':
        this.overflow(delivery);
        return 'full';
      case 'aborted':
        this.drop(delivery, 'aborted');
        return 'aborted';
      case 'closed':
        this.drop(delivery, this.bus.isShuttingDown ? 'drained' : 'unsubscribed');
        return this.bus.isShuttingDown ? 'drained' : 'excused';
    }
  }

  private overflow(delivery: Delivery): void {
    // A redriven event is still in its dead letter.
    if (delivery.redriven) return this.settle(delivery, 'dropped');
    this.counts.overflowed++;
    delivery.origin.link.counts.dropped.overflow++;
    this.bus.notifier.message('overflow', delivery.event, delivery.origin.link, { subscriber: this.name });
    const message = `The queue of ${quote(this.name)} is full at ${this.capacity} events. Raise its queueCapacity or concurrency.`;
    this.bury(delivery, {
      reason: 'overflow',
      error: { name: EventBusError.name, code: 'QUEUE_FULL', message },
    });
  }

  private drop(delivery: Delivery, reason: DropReason): void {
    delivery.origin.link.counts.dropped[reason]++;
    this.settle(delivery, 'dropped');
  }
}

/** FNV-1a. */
function hash(text: string): number {
  let value = 0x811c9dc5;
  for (let index = 0; index < text.length; index++)
    value = Math.imul(value ^ text.charCodeAt(index), 0x01000193);
  return value >>> 8;
}
