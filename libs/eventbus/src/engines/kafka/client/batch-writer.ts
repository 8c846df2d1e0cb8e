import { BATCH, MAGIC } from './batch-format.js';
import { COMPRESSION_IDS, type Compression } from './compression.js';
import { crc32c } from './crc32c.js';
import type { Header } from './record.js';

export interface RecordContent {
  readonly key: Buffer | null;
  readonly body: Buffer | string | null;
  readonly headers: readonly Header[];
}

export interface SizedRecord extends RecordContent {
  /** What `sizeOf` gives. */
  readonly size: number;
}

/** The most that a record adds to its content: its length, attributes, time and offset. */
export const RECORD_OVERHEAD = 12;

/** The encoded size of a record's key, body and headers. */
export function sizeOf({ key, body, headers }: RecordContent): number {
  let size = fieldSize(key) + fieldSize(body) + varintSize(headers.length);
  for (const [name, value] of headers) size += fieldSize(name) + fieldSize(value);
  return size;
}

/** All the records get the time of the batch. */
export async function writeBatch(
  records: readonly SizedRecord[],
  kind: 'none' | 'gzip' | 'snappy',
  compression: Compression,
): Promise<Buffer> {
  let batch = writeRecords(records);
  if (kind !== 'none') {
    const compressed = await compression.compress(kind, batch.subarray(BATCH.records));
    batch = Buffer.concat([batch.subarray(0, BATCH.records), compressed]);
  }
  const now = BigInt(Date.now());
  // All ones is -1: no leader epoch, producer id, producer epoch or sequence.
  batch.fill(0xff, 0, BATCH.records);
  batch.writeBigInt64BE(0n, BATCH.baseOffset);
  batch.writeInt32BE(batch.length - BATCH.leaderEpoch, BATCH.length);
  batch[BATCH.magic] = MAGIC;
  batch.writeInt16BE(COMPRESSION_IDS[kind], BATCH.attributes);
  batch.writeInt32BE(records.length - 1, BATCH.lastOffsetDelta);
  batch.writeBigInt64BE(now, BATCH.baseTimestamp);
  batch.writeBigInt64BE(now, BATCH.maxTimestamp);
  batch.writeInt32BE(records.length, BATCH.count);
  batch.writeUInt32BE(crc32c(batch.subarray(BATCH.attributes)), BATCH.crc);
  return batch;
}

function writeRecords(records: readonly SizedRecord[]): Buffer {
  const bytes = Buffer.allocUnsafe(
    records.reduce<number>((sum, { size }) => sum + size + RECORD_OVERHEAD, BATCH.records),
  );
  let at: number = BATCH.records;
  for (let index = 0; index < records.length; index++) {
    const { key, body, headers, size } = records[index]!;
    at = writeVarint(bytes, at, 2 + varintSize(index) + size);
    // The attributes and the time after the batch's, a zero byte each.
    at = bytes.writeInt16BE(0, at);
    at = writeVarint(bytes, at, index);
    at = writeField(bytes, writeField(bytes, at, key), body);
    at = writeVarint(bytes, at, headers.length);
    for (const [name, value] of headers) at = writeField(bytes, writeField(bytes, at, name), value);
  }
  return bytes.subarray(0, at);
}

function fieldSize(value: Buffer | string | null): number {
  if (value === null) return 1;
  const length = Buffer.byteLength(value);
  return varintSize(length) + length;
}

function varintSize(value: number): number {
  return Math.ceil((33 - Math.clz32(value)) / 7);
}

function writeField(bytes: Buffer, at: number, value: Buffer | string | null): number {
  if (value === null) return writeVarint(bytes, at, -1);
  const length = Buffer.byteLength(value);
  const start = writeVarint(bytes, at, length);
  if (typeof value === 'string') bytes.write(value, start);
  else bytes.set(value, start);
  return start + length;
}

function writeVarint(bytes: Buffer, at: number, value: number): number {
  let rest = ((value << 1) ^ (value >> 31)) >>> 0;
  for (; rest > 0x7f; rest >>>= 7) bytes[at++] = rest | 0x80;
  bytes[at] = rest;
  return at + 1;
}
