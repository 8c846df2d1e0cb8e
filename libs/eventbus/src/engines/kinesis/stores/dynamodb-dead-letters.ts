import type { DeadLetterStore, StoredDeadLetter } from '../../contract.js';
import type { DynamoDbTable, Item, Key } from './dynamodb-table.js';

/** An item holds 400 KB, and the first also has the letter's text. */
const PART_BYTES = 300_000;
const ID = /^\d{15}-[\w-]{1,100}$/;

/**
 * One item per letter, whose id starts with its time so that a query gives the oldest first. A body
 * too large for it goes on in further items, which are written before it and deleted after it.
 */
export class DynamoDbDeadLetterStore implements DeadLetterStore {
  constructor(
    private readonly table: DynamoDbTable,
    private readonly pk: string,
  ) {}

  async add({ record, ...letter }: StoredDeadLetter): Promise<string> {
    const id = `${String(letter.failedAt).padStart(15, '0')}-${letter.id}`;
    const body = Buffer.from(record.body ?? '');
    const parts = Math.max(1, Math.ceil(body.length / PART_BYTES));
    const part = (index: number): Item =>
      // Emulators refuse an empty value.
      body.length === 0 ? {} : { body: { B: body.subarray(index * PART_BYTES, (index + 1) * PART_BYTES) } };
    for (let index = 1; index < parts; index++) await this.table.put(this.partKey(id, index), part(index));
    const heading = { key: record.key?.toString(), id: record.id, timestamp: record.timestamp };
    await this.table.put(this.key(id), {
      letter: { S: JSON.stringify({ ...letter, id, record: heading }) },
      parts: { N: String(parts) },
      ...part(0),
    });
    return id;
  }

  async *scan(): AsyncGenerator<StoredDeadLetter> {
    for await (const item of this.table.query(this.pk)) {
      const letter = await this.open(item);
      if (letter) yield letter;
    }
  }

  async get(id: string): Promise<StoredDeadLetter | undefined> {
    const item = ID.test(id) ? await this.table.get(this.key(id)) : undefined;
    return item && this.open(item);
  }

  async remove({ id }: StoredDeadLetter): Promise<void> {
    await this.table.delete(this.key(id));
    const { pk } = this.partKey(id, 1);
    for await (const { sk } of this.table.query(pk)) await this.table.delete({ pk, sk: sk!.S! });
  }

  /** Undefined if someone is removing the letter just now. */
  private async open(item: Item): Promise<StoredDeadLetter | undefined> {
    const letter = JSON.parse(item.letter!.S!) as StoredDeadLetter;
    const parts = item.body ? [item.body.B!] : [];
    for (let index = 1; index < Number(item.parts!.N); index++) {
      const part = await this.table.get(this.partKey(letter.id, index));
      if (!part) return undefined;
      parts.push(part.body!.B!);
    }
    return { ...letter, record: { ...letter.record, body: Buffer.concat(parts) } };
  }

  private key(id: string): Key {
    return { pk: this.pk, sk: id };
  }

  private partKey(id: string, index: number): Key {
    return { pk: `${this.pk}#${id}`, sk: String(index) };
  }
}
