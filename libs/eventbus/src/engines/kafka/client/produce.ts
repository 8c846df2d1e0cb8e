import type { Cluster } from './cluster.js';
import type { Connections } from './connection.js';
import { TransientError } from './failures.js';
import type { Encoder } from './kafkajs.js';
import { byTopic, nameOf, type TopicPartition } from './partitions.js';

export interface PartitionBatch extends TopicPartition {
  readonly bytes: Buffer;
}

interface ProduceAnswer {
  topics: { topicName: string; partitions: { partition: number; errorCode: number; baseOffset: string }[] }[];
}

const ALL_REPLICAS = -1;

/** Writes one batch to each partition of one broker. For each it gives the first offset, or else the error. */
export async function produceTo(
  { kafkajs, settings }: Cluster,
  connections: Connections,
  broker: string,
  batches: readonly PartitionBatch[],
): Promise<(number | Error)[]> {
  const encode = (): Encoder => {
    const topics = byTopic(batches);
    const encoder = new kafkajs.Encoder(batches.reduce((sum, { bytes }) => sum + bytes.length, 256));
    // The broker gives up on its replicas before we give up on the broker, so that we learn why.
    encoder
      .writeString(null)
      .writeInt16(ALL_REPLICAS)
      .writeInt32(Math.floor(settings.requestTimeoutMs * 0.8));
    encoder.writeInt32(topics.length);
    for (const { topic, partitions } of topics) {
      encoder.writeString(topic).writeInt32(partitions.length);
      for (const { partition, bytes } of partitions) encoder.writeInt32(partition).writeBytes(bytes);
    }
    return encoder;
  };
  const answer = await connections.call<ProduceAnswer>(
    broker,
    'Produce',
    { acks: ALL_REPLICAS },
    { encode, keepsErrors: true },
  );
  const results = new Map<string, number | Error>();
  for (const { topicName: topic, partitions } of answer.topics) {
    for (const { partition, errorCode, baseOffset } of partitions) {
      const result = errorCode === 0 ? Number(baseOffset) : kafkajs.createErrorFromCode(errorCode);
      results.set(nameOf({ topic, partition }), result);
    }
  }
  return batches.map(
    (batch) =>
      results.get(nameOf(batch)) ??
      new TransientError(`broker ${broker} did not answer for ${nameOf(batch)}`),
  );
}
