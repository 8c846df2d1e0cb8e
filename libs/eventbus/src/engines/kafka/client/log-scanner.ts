import { readBatches } from './batch-reader.js';
import { EARLIEST, type Cluster } from './cluster.js';
import type { Connections } from './connection.js';
import { TransientError, typeOf } from './failures.js';
import { fetchFrom, type Fetched } from './fetch.js';
import { nameOf, type PartitionOffset } from './partitions.js';
import type { KafkaRecord } from './record.js';

const GONE: Fetched = { end: 0, aborted: [], bytes: Buffer.alloc(0) };

/** Reads what a partition holds now, outside any group. */
export class LogScanner {
  private readonly connections: Connections;

  constructor(private readonly cluster: Cluster) {
    this.connections = cluster.connections();
  }

  /** Yields the records from this offset, or from the first that is left, to the end as it was at the start. */
  async *scan({ topic, partition, offset }: PartitionOffset): AsyncGenerator<KafkaRecord> {
    for (let end: number | undefined; end === undefined || offset < end;) {
      const from = { topic, partition, offset };
      const fetched = await this.fetch(from);
      if (!fetched) {
        offset = (await this.cluster.listOffsets([from], EARLIEST)).get(nameOf(from)) ?? 0;
      } else {
        end ??= fetched.end;
        for await (const { records, lastOffset } of readBatches(from, fetched, this.cluster.compression)) {
          yield* records;
          offset = lastOffset + 1;
        }
      }
      if (offset <= from.offset) return;
    }
  }

  close(): void {
    this.connections.close();
  }

  /** Undefined if the offset is outside the log. */
  private fetch(from: PartitionOffset): Promise<Fetched | undefined> {
    const { cluster, connections } = this;
    return cluster.followingLeaders(async () => {
      if (cluster.lacks(from)) return GONE;
      const answers = await fetchFrom(cluster, connections, cluster.requireLeaderOf(from), [from], 0);
      const fetched = answers.get(nameOf(from));
      if (!fetched) throw new TransientError(`the broker holds back ${nameOf(from)}`);
      if (typeOf(fetched.error) === 'OFFSET_OUT_OF_RANGE') return undefined;
      if (fetched.error) throw fetched.error;
      return fetched;
    });
  }
}
