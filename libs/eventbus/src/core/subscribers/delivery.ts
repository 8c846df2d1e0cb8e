import type { IncomingRecord } from '../../engines/contract.js';
import type { EngineLink } from '../bus/engine-link.js';
import type { DeadLetter, DeadLetterReason } from '../dead-letters/dead-letter.js';
import type { BusEvent } from '../event.js';
import type { Lane } from '../worker/lane-queue.js';

/** How one subscriber's copy of an event ended. Only `dropped` leaves it unacknowledged. */
export type Outcome = 'handled' | 'deadLettered' | 'expired' | 'duplicate' | 'dropped';

/** Why a delivery has to become a dead letter. */
export interface Fault {
  readonly reason: DeadLetterReason;
  readonly error: unknown;
}

export type Decoder = (record: IncomingRecord) => BusEvent | PromiseLike<BusEvent>;

/** Where a delivery came from, and so who is told of its fate. */
export interface Origin {
  readonly link: EngineLink;
  /** Whether a delivery that is dropped will come again. */
  readonly redelivers: boolean;
  /** False once the delivery is someone else's: it is then neither retried nor dead-lettered. */
  readonly active: boolean;
  /** Stores a dead letter and gives its id, or no id if it passed the failure on. Unset: memory keeps it. */
  readonly keep?: (letter: DeadLetter, delivery: Delivery) => Promise<string | undefined>;
  started(delivery: Delivery): void;
  settled(delivery: Delivery, outcome: Outcome): void;
}

/** One subscriber's copy of an event, from the offer to the outcome. */
export class Delivery {
  attempts = 0;
  /** Its place in the claim that it came through. */
  ticket = 0;
  /** Deliveries with the same lane key never overlap. */
  laneKey: string | undefined = undefined;
  /** Set while it holds its lane. */
  lane: Lane | undefined = undefined;
  /** Set when it is known that the handler must not get it. */
  verdict: Fault | 'expired' | 'duplicate' | undefined = undefined;
  /** It was in a batch that failed, and now runs in a batch of one. */
  alone = false;
  redriven = false;

  constructor(
    public event: BusEvent,
    readonly origin: Origin,
    readonly record?: IncomingRecord,
  ) {}

  get hasExpired(): boolean {
    const { expiresAt } = this.event;
    return expiresAt !== undefined && !this.redriven && Date.now() > expiresAt;
  }
}

/** The origin of events that nobody acknowledges: those in memory, and those of an at-most-once engine. */
export function unacknowledged(link: EngineLink): Origin {
  return { link, redelivers: false, active: true, keep: undefined, started() {}, settled() {} };
}
