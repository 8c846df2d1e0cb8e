import type { IncomingRecord } from '../../contract.js';
import type { PartitionOffset } from './partitions.js';

export type Header = readonly [name: string, value: Buffer | string | null];

export type HeaderValues = Readonly<Record<string, Buffer | Buffer[] | null>>;

export const NO_HEADERS: readonly Header[] = Object.freeze([]);

/** One record of a topic, as it was written. */
export class KafkaRecord implements IncomingRecord, PartitionOffset {
  redriven = false;
  /** Whether the broker set the timestamp, and not the producer. */
  hasAppendTime = false;
  /** After a forward that failed in part, the subscribers that still need the record. */
  missedBy: readonly string[] | undefined = undefined;

  constructor(
    readonly topic: string,
    readonly partition: number,
    readonly offset: number,
    readonly timestamp: number,
    readonly key: Buffer | null,
    readonly body: Buffer | null,
    /** In their order, which `headers` cannot keep. */
    readonly headerList: readonly Header[],
  ) {}

  get id(): string {
    return `${this.topic}:${this.partition}:${this.offset}`;
  }

  get channel(): string {
    return this.topic;
  }

  /** A name that is repeated gives a list, in which a null value is empty. */
  get headers(): HeaderValues {
    const values = new Map<string, Buffer | Buffer[] | null>();
    for (const [name, given] of this.headerList) {
      const value = typeof given === 'string' ? Buffer.from(given) : given;
      const earlier = values.get(name);
      if (earlier === undefined) values.set(name, value);
      else if (Array.isArray(earlier)) earlier.push(value ?? Buffer.alloc(0));
      else values.set(name, [earlier ?? Buffer.alloc(0), value ?? Buffer.alloc(0)]);
    }
    return Object.fromEntries(values);
  }
}
