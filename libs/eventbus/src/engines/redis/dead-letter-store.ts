import { isUtf8 } from 'node:buffer';
import { EventBusError } from '../../core/errors.js';
import type { DeadLetterStore, IncomingRecord, StoredDeadLetter } from '../contract.js';
import { script, type RedisConnection } from './connection.js';
import { EVEN_WHEN_FULL } from './lua.js';

const PAGE_SIZE = 100;
const VERSION = 1;

const ADD = script(`${EVEN_WHEN_FULL}
local last = redis.call('ZRANGE', KEYS[2], -1, -1, 'WITHSCORES')[2] or 0
redis.call('HSET', KEYS[1], ARGV[1], ARGV[2])
redis.call('ZADD', KEYS[2], 'NX', last + 1, ARGV[1])`);

const PAGE = script(`
local ids, page = redis.call('ZRANGEBYSCORE', KEYS[2], '(' .. ARGV[1], '+inf', 'WITHSCORES', 'LIMIT', 0, ARGV[2]), {}
for i = 1, #ids, 2 do page[#page + 1] = { ids[i + 1], redis.call('HGET', KEYS[1], ids[i]) } end
return page`);

const REMOVE = script(`
redis.call('HDEL', KEYS[1], ARGV[1])
redis.call('ZREM', KEYS[2], ARGV[1])`);

/** Text stays readable in redis-cli; other bytes are kept exactly. */
type StoredBytes = string | { base64: string } | null | undefined;

interface StoredForm extends Omit<StoredDeadLetter, 'record'> {
  version: number;
  record: Pick<IncomingRecord, 'channel' | 'id' | 'timestamp'> & { body: StoredBytes; key: StoredBytes };
}

/** Dead letters as JSON in the hash `<base>:letters`, with their order in the sorted set `<base>:order`. */
export class RedisDeadLetterStore implements DeadLetterStore {
  protected readonly keys: readonly [letters: string, order: string];

  /** @param base a key from `connection.key()`. */
  constructor(
    protected readonly connection: RedisConnection,
    base: string,
  ) {
    this.keys = [`${base}:letters`, `${base}:order`];
  }

  async add(letter: StoredDeadLetter): Promise<void> {
    const { body, key, channel, id, timestamp } = letter.record;
    const record = { body: storeBytes(body), key: storeBytes(key), channel, id, timestamp };
    const stored: StoredForm = { version: VERSION, ...letter, record };
    await this.connection.evaluate(ADD, this.keys, [letter.id, JSON.stringify(stored)]);
  }

  async *scan(): AsyncGenerator<StoredDeadLetter> {
    for (let after = '0'; ;) {
      const page = await this.connection.evaluate<[string, string | null][]>(PAGE, this.keys, [
        after,
        PAGE_SIZE,
      ]);
      for (const [, text] of page) if (text !== null) yield open(text);
      if (page.length < PAGE_SIZE) return;
      after = page.at(-1)![0];
    }
  }

  async get(id: string): Promise<StoredDeadLetter | undefined> {
    const text = await this.connection.run((client) => client.hget(this.keys[0], id));
    return text === null ? undefined : open(text);
  }

  async remove({ id }: StoredDeadLetter): Promise<void> {
    await this.connection.evaluate(REMOVE, this.keys, [id]);
  }
}

function open(text: string): StoredDeadLetter {
  const { version, record, ...letter } = JSON.parse(text) as StoredForm;
  if (version !== VERSION) {
    const message = `A dead letter in Redis has format ${version}, which this release cannot read. Upgrade socle-eventbus.`;
    throw new EventBusError('UNSUPPORTED', message);
  }
  return {
    ...letter,
    record: { ...record, body: openBytes(record.body) ?? null, key: openBytes(record.key) },
  };
}

function storeBytes(bytes: IncomingRecord['key']): StoredBytes {
  if (!Buffer.isBuffer(bytes)) return bytes;
  return isUtf8(bytes) ? bytes.toString() : { base64: bytes.toString('base64') };
}

function openBytes(stored: StoredBytes): Buffer | undefined {
  if (stored == null) return undefined;
  return typeof stored === 'string' ? Buffer.from(stored) : Buffer.from(stored.base64, 'base64');
}
