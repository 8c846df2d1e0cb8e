import { randomUUID } from 'node:crypto';
import type { IncomingRecord } from '../../engines/contract.js';
import { NO_METADATA, type BusEvent } from '../event.js';
import { isChannel } from '../pattern.js';

/** Stands for a record that cannot be decoded. Its payload is the original bytes. */
export function undecodedEvent({
  id,
  channel,
  timestamp,
  body,
  key,
}: IncomingRecord): BusEvent<Buffer | null> {
  return {
    id: id ?? randomUUID(),
    channel: isChannel(channel) ? channel : 'undecodable',
    timestamp: timestamp ?? Date.now(),
    source: '',
    payload: typeof body === 'string' ? Buffer.from(body) : body,
    metadata: NO_METADATA,
    key: key?.toString(),
  };
}
