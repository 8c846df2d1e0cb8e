import { EventBusError } from '../../../core/errors.js';
import { quote } from '../../../core/logger.js';
import type { StoredDeadLetter } from '../../contract.js';
import { RedisDeadLetterStore } from '../dead-letter-store.js';
import type { StreamLog } from './log.js';
import { REQUEUE } from './scripts.js';

/** A redriven record goes to the end of its key's partition, marked with its group. Other readers skip it. */
export class StreamDeadLetters extends RedisDeadLetterStore {
  constructor(private readonly log: StreamLog) {
    super(log.connection, log.key('dead'));
  }

  async requeue({ id, group, record }: StoredDeadLetter): Promise<void> {
    const args = this.log.appendArguments([
      { channel: record.channel!, key: record.key, body: record.body ?? '' },
    ]);
    const moved = await this.connection.evaluate(
      REQUEUE,
      [this.log.base, ...this.keys],
      [...args, group, id],
    );
    if (moved === 0)
      throw new EventBusError(
        'DEAD_LETTER_NOT_FOUND',
        `Dead letter ${quote(id)} has just been redriven or discarded.`,
      );
  }
}
