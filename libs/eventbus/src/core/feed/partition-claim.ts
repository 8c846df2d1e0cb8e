import type { Claim, IncomingRecord } from '../../engines/contract.js';
import type { EngineLink } from '../bus/engine-link.js';
import type { Delivery, Origin, Outcome } from '../subscribers/delivery.js';
import { deferred, RESOLVED, type Deferred } from '../util/async.js';
import { Fifo } from '../util/fifo.js';
import type { Feed } from './feed.js';
import { ProgressTracker } from './progress-tracker.js';

/**
 * One ownership of one partition. Fetched records wait here, still encoded, until the feed admits
 * them to the subscriber's queue; their outcomes come back here and move the progress.
 */
export class PartitionClaim<Position> implements Claim<Position>, Origin {
  readonly link: EngineLink;
  readonly redelivers: boolean;
  readonly keep: Origin['keep'];
  active = true;
  /** Whether it stands in the feed's line for admission. */
  isInLine = false;
  /** Later records wait for an asynchronous decoder, to keep their order. */
  isDecoding = false;

  private readonly tracker = new ProgressTracker<Position>();
  /** Undefined stands for a position with nothing to handle. */
  private staged = new Fifo<IncomingRecord | undefined>();
  private nextTicket = 0;
  private highestStarted = -1;
  /** Admitted, and without an outcome yet. */
  private open = 0;
  private isSealed = false;
  private roomAwaited?: Deferred<void>;
  private released?: Deferred<void>;

  constructor(
    private readonly feed: Feed,
    private readonly onProgress?: () => void,
  ) {
    this.link = feed.link;
    this.redelivers = feed.group !== undefined;
    this.keep = feed.keep;
  }

  get progress(): Position | undefined {
    return this.tracker.progress;
  }

  get uncommitted(): number {
    return this.tracker.size;
  }

  get room(): number {
    if (this.isSealed) return 0;
    const { share, maxUncommitted } = this.feed;
    return Math.max(0, Math.min(share - this.open - this.staged.size, maxUncommitted - this.tracker.size));
  }

  get canAdmit(): boolean {
    return (
      this.staged.size > 0 &&
      !this.isDecoding &&
      this.open < this.feed.share &&
      this.nextTicket - this.tracker.firstOpen < this.feed.maxUncommitted
    );
  }

  deliver(record: IncomingRecord | undefined, position: Position): void {
    if (this.isSealed) return;
    this.tracker.add(position);
    this.staged.push(record);
    this.feed.line.join(this);
  }

  skip(position: Position): void {
    this.deliver(undefined, position);
  }

  whenRoom(): Promise<void> {
    if (!this.active || this.isLow) return RESOLVED;
    return (this.roomAwaited ??= deferred()).promise;
  }

  release(): Promise<void> {
    this.released ??= deferred();
    if (!this.isSealed) this.seal(this.redelivers ? this.highestStarted : Infinity);
    if (this.open === 0 || !this.active) this.released.resolve();
    return this.released.promise;
  }

  revoke(): void {
    this.end(-1);
  }

  /** Revokes it from the bus's side. Without a group no record comes again, so those in the queue stay there. */
  close(): void {
    this.end(this.redelivers ? -1 : Infinity);
  }

  /** Moves the first staged record on to the subscriber. */
  admitOne(): void {
    const record = this.staged.shift();
    const ticket = this.nextTicket++;
    const read = record && this.feed.read(record, this);
    if (!(read instanceof Promise)) return this.admit(read, ticket);
    this.isDecoding = true;
    void read.then((delivery) => {
      this.isDecoding = false;
      if (!this.isSealed) this.admit(delivery, ticket);
      this.feed.line.join(this);
      this.feed.subscriber.checkQuiet();
    });
  }

  started({ ticket }: Delivery): void {
    if (ticket > this.highestStarted) this.highestStarted = ticket;
  }

  settled({ ticket }: Delivery, outcome: Outcome): void {
    this.open--;
    if (outcome !== 'dropped') this.finish(ticket);
    if (this.open === 0) this.released?.resolve();
  }

  /** Low enough to fetch again, with enough left to keep the handlers busy meanwhile. */
  private get isLow(): boolean {
    return this.room > 0 && this.open + this.staged.size <= this.feed.share / 2;
  }

  private admit(delivery: Delivery | undefined, ticket: number): void {
    if (delivery === undefined) return this.finish(ticket);
    delivery.ticket = ticket;
    this.open++;
    this.feed.subscriber.accept(delivery);
  }

  private finish(ticket: number): void {
    if (!this.active) return;
    if (this.tracker.finish(ticket)) this.onProgress?.();
    this.feed.line.join(this);
    if (this.roomAwaited !== undefined && this.isLow) {
      this.roomAwaited.resolve();
      this.roomAwaited = undefined;
    }
  }

  private end(lastTicket: number): void {
    if (!this.active) return;
    this.active = false;
    this.feed.forget(this);
    this.seal(lastTicket);
    this.roomAwaited?.resolve();
    this.released?.resolve();
  }

  /** Takes no more records, and drops the waiting ones after `lastTicket`. */
  private seal(lastTicket: number): void {
    this.isSealed = true;
    this.staged = new Fifo();
    if (this.open > 0)
      this.feed.subscriber.purge(({ origin, ticket }) => origin === this && ticket > lastTicket);
  }
}
