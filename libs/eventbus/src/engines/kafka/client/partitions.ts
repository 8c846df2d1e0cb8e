export interface TopicPartition {
  readonly topic: string;
  readonly partition: number;
}

/** Offsets are numbers: they are exact up to 9e15, which no partition reaches. */
export interface PartitionOffset extends TopicPartition {
  readonly offset: number;
}

/** Offsets by `nameOf` their partition. */
export type Offsets = Map<string, number>;

export function nameOf({ topic, partition }: TopicPartition): string {
  return `${topic}:${partition}`;
}

export function groupBy<T, K>(items: Iterable<T>, keyOf: (item: T) => K): Map<K, T[]> {
  const groups = new Map<K, T[]>();
  for (const item of items) {
    const key = keyOf(item);
    const group = groups.get(key);
    if (group) group.push(item);
    else groups.set(key, [item]);
  }
  return groups;
}

/** The nesting in which requests name partitions. */
export function byTopic<T extends TopicPartition>(items: Iterable<T>): { topic: string; partitions: T[] }[] {
  return Array.from(
    groupBy(items, ({ topic }) => topic),
    ([topic, partitions]) => ({ topic, partitions }),
  );
}

export interface OffsetsAnswer {
  responses: { topic: string; partitions: { partition: number; offset: string }[] }[];
}

/** Leaves out the partitions that have no offset, which Kafka gives as -1. */
export function offsetsIn({ responses }: OffsetsAnswer): [string, number][] {
  return responses
    .flatMap(({ topic, partitions }) =>
      partitions.map(({ partition, offset }): [string, number] => [
        nameOf({ topic, partition }),
        Number(offset),
      ]),
    )
    .filter(([, offset]) => offset >= 0);
}

const MURMUR_SEED = 0x9747b28c;
const MURMUR_FACTOR = 0x5bd1e995;

/** The partition that the Java client chooses for a key: murmur2, made positive, modulo the count. */
export function partitionForKey(key: Buffer, count: number): number {
  const tail = key.length & ~3;
  let hash = MURMUR_SEED ^ key.length;
  for (let at = 0; at < tail; at += 4) {
    const word = Math.imul(key.readInt32LE(at), MURMUR_FACTOR);
    hash = Math.imul(hash, MURMUR_FACTOR) ^ Math.imul(word ^ (word >>> 24), MURMUR_FACTOR);
  }
  if (tail < key.length) hash = Math.imul(hash ^ key.readUIntLE(tail, key.length - tail), MURMUR_FACTOR);
  hash = Math.imul(hash ^ (hash >>> 13), MURMUR_FACTOR);
  return ((hash ^ (hash >>> 15)) & 0x7fffffff) % count;
}
