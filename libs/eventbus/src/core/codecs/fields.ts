import { randomUUID } from 'node:crypto';
import type { IncomingRecord } from '../../engines/contract.js';
import { isObject } from '../config/rules.js';
import { NO_METADATA } from '../event.js';
import { parseJson } from './json-payload.js';

// Readers for the fields of an envelope that someone else may have written. Each throws on what it cannot read.

export function readEnvelope(record: IncomingRecord): Record<string, unknown> {
  const envelope = parseJson(record.body);
  if (!isObject(envelope)) throw new Error('the body is not a JSON object');
  return envelope;
}

/** Null counts as absent, as Java and Go write it. */
export function readText(value: unknown, field: string): string | undefined {
  if (typeof value === 'string') return value;
  if (value === undefined || value === null) return undefined;
  if (typeof value === 'number') return String(value);
  throw new Error(`${field} is not a string`);
}

/** An event without an id gets its record's, which stays the same when it is redelivered. */
export function readId(value: unknown, record: IncomingRecord): string {
  return readText(value, 'id') || record.id || randomUUID();
}

/** Beyond this a number is taken for milliseconds: as seconds it would be after the year 5000. */
const MAX_EPOCH_SECONDS = 1e11;

/** ISO 8601, or the epoch seconds with decimals that Jackson writes for an Instant. Gives epoch milliseconds. */
export function readTime(value: unknown, field: string): number | undefined {
  if (value === undefined || value === null) return undefined;
  let time = NaN;
  if (typeof value === 'string' && value[4] === '-') time = Date.parse(value);
  // The nudge makes up for binary fractions: 1.005 * 1000 is 1004.99…
  else if (typeof value === 'number')
    time = Math.floor(Math.abs(value) < MAX_EPOCH_SECONDS ? value * 1000 + 1e-3 : value);
  if (!(Math.abs(time) <= 8.64e15)) throw new Error(`${field} is not a time`);
  return time;
}

/** Values that are not strings, which Go allows, are kept as their JSON. */
export function readMetadata(value: unknown): Readonly<Record<string, string>> {
  if (value === undefined || value === null) return NO_METADATA;
  if (!isObject(value)) throw new Error('metadata is not an object');
  for (const name in value) if (typeof value[name] !== 'string') value[name] = JSON.stringify(value[name]);
  return value as Record<string, string>;
}

/** Formats times, and remembers the last: a burst of events shares its millisecond. */
export class IsoTimes {
  private time = NaN;
  private text = '';

  format(time: number): string {
    if (time !== this.time) {
      this.text = new Date(time).toISOString();
      this.time = time;
    }
    return this.text;
  }
}
