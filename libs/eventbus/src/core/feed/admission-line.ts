import type { Subscriber } from '../subscribers/subscriber.js';
import { Fifo } from '../util/fifo.js';
import type { PartitionClaim } from './partition-claim.js';

/** A subscriber that takes fewer records than this between two reviews has its queue filled. */
const BRISK_RECORDS = 250;
const REVIEW_MS = 50;

/**
 * Moves fetched records into a subscriber's queue, one from each claim in turn.
 *
 * Admitting a record decodes it. A brisk worker gets each just before it needs it, so that the payload
 * dies young: a queue full of payloads would have the garbage collector copy every one of them twice.
 */
export class AdmissionLine {
  private readonly claims = new Fifo<PartitionClaim<unknown>>();
  private isAdmitting = false;
  private admitted = 0;
  private timer: NodeJS.Timeout | undefined = undefined;

  /** @param capacity how much of the queue it may fill. */
  constructor(
    private readonly subscriber: Subscriber,
    readonly capacity: number,
  ) {}

  /** Gives a claim its turn, if it has something to admit. */
  join(claim: PartitionClaim<unknown>): void {
    if (claim.isInLine || !claim.canAdmit) return;
    claim.isInLine = true;
    this.claims.push(claim);
    this.admit();
  }

  admit(fillsQueue = false): void {
    const { claims, subscriber } = this;
    if (claims.size === 0 || this.isAdmitting) return;
    this.isAdmitting = true;
    while (claims.size > 0 && subscriber.queued < this.capacity) {
      if (!fillsQueue && subscriber.isWellFed) {
        this.reviewSoon();
        break;
      }
      const claim = claims.shift()!;
      if (claim.canAdmit) claim.admitOne();
      if (claim.canAdmit) claims.push(claim);
      else claim.isInLine = false;
      this.admitted++;
    }
    this.isAdmitting = false;
  }

  close(): void {
    this.claims.remove(() => true);
    clearTimeout(this.timer);
  }

  private reviewSoon(): void {
    if (this.timer !== undefined) return;
    this.admitted = 0;
    this.timer = setTimeout(() => {
      this.timer = undefined;
      this.admit(this.admitted < BRISK_RECORDS);
    }, REVIEW_MS);
  }
}
