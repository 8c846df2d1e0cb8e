import { DynamoDB } from '@aws-sdk/client-dynamodb';
import { Kinesis } from '@aws-sdk/client-kinesis';
import { NodeHttpHandler } from '@smithy/node-http-handler';
import { PushWorker } from 'socle-eventbus';
import { startApp } from '../support/apps.js';
import { AWS_DUMMY, startKinesis } from '../support/brokers/kinesis.js';
import { range, unique, waitFor } from '../support/wait.js';

/** Runs the emulators for the suite that calls it. The fields are set once the tests begin. */
export function useEmulators() {
  const aws = {
    // For a bus that is made before then, and never connects.
    endpoint: 'http://127.0.0.1:1',
    dynamoEndpoint: 'http://127.0.0.1:1',

    /** The engine's options for a new stream, with intervals short enough for tests. */
    options: (overrides = {}) => ({
      ...AWS_DUMMY,
      endpoint: aws.endpoint,
      streamName: unique('stream'),
      store: { type: 'dynamodb', endpoint: aws.dynamoEndpoint },
      pollIntervalMs: 25,
      checkpointIntervalMs: 25,
      leaseMs: 4_000,
      ...overrides,
    }),

    async shards(StreamName) {
      await waitFor(async () => {
        const { StreamDescriptionSummary } = await aws.kinesis.describeStreamSummary({ StreamName });
        return StreamDescriptionSummary.StreamStatus === 'ACTIVE';
      });
      return (await aws.kinesis.listShards({ StreamName })).Shards;
    },

    /** What the stream holds, by shard. */
    async records(StreamName) {
      const read = async ({ ShardId }) => {
        const request = { StreamName, ShardId, ShardIteratorType: 'TRIM_HORIZON' };
        const { ShardIterator } = await aws.kinesis.getShardIterator(request);
        const { Records } = await aws.kinesis.getRecords({ ShardIterator });
        return Records.map(({ PartitionKey, Data }) => ({
          key: PartitionKey,
          text: Buffer.from(Data).toString(),
        }));
      };
      return Promise.all((await aws.shards(StreamName)).map(read));
    },
  };
  let server;
  beforeAll(async () => {
    server = await startKinesis();
    const { endpoint, dynamoEndpoint } = server;
    Object.assign(aws, {
      endpoint,
      dynamoEndpoint,
      kinesis: new Kinesis({ ...AWS_DUMMY, endpoint, requestHandler: new NodeHttpHandler() }),
      dynamo: new DynamoDB({ ...AWS_DUMMY, endpoint: dynamoEndpoint }),
    });
  });
  afterAll(async () => {
    aws.kinesis?.destroy();
    aws.dynamo?.destroy();
    await server?.stop();
  });
  return aws;
}

/** A provider with one worker on `orders.>`. `seen` gets each event once `handler` has succeeded. */
export function worker({ name = 'billing', handler = undefined, seen = [], ...options } = {}) {
  class Worker {
    @PushWorker('orders.>', { name, retry: 0, ...options })
    async handle(payload, event) {
      await handler?.(payload, event);
      seen.push(event);
    }
  }
  return { provider: Worker, seen, payloads: () => seen.map(({ payload }) => payload) };
}

/** A Nest app on Kinesis. */
export function startReplica(kinesis, workers = [], options = {}) {
  const providers = workers.map(({ provider }) => provider);
  return startApp({ service: 'shop', mode: 'kinesis', kinesis, ...options }, providers);
}

/** Publishes the numbers from `from` up to `to` at once, over twelve keys. */
export function publishNumbers(bus, from, to) {
  const numbers = range(to).slice(from);
  return Promise.all(
    numbers.map((number) => bus.publish('orders.created', number, { key: `key-${number % 12}` })),
  );
}

/** Each of the numbers below `count` came once, and each key's in order. */
export function expectEachOnceInKeyOrder(numbers, count) {
  const byKey = (a, b) => (a % 12) - (b % 12);
  expect(numbers.toSorted(byKey)).toEqual(range(count).sort(byKey));
}

export function feedOf(bus, name = 'billing') {
  return bus.getWorkerStats()[name].feeds[0];
}
