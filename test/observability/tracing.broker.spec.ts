import { once } from 'node:events';
import { join } from 'node:path';
import { Controller, Get, Inject } from '@nestjs/common';
import { Kafka, logLevel, Partitioners } from 'kafkajs';
import { EventBus, KafkaPushWorker } from 'socle-eventbus';
import { afterTest, startApp } from '../support/apps.js';
import { AWS_DUMMY, startKinesis } from '../support/brokers/kinesis.js';
import { startScript } from '../support/brokers/processes.js';
import { describeKafka, describeRedis, kafkaBrokers, redisUrl } from '../support/brokers/suites.js';
import { unique, waitFor } from '../support/wait.js';
import { serve } from './http-app.js';
import { inSpan, startSdk } from './spans.js';

@Controller()
class Shop {
  constructor(@Inject(EventBus) private readonly bus) {}

  @Get('order')
  order() {
    return this.bus.publish('orders.paid', { total: 5 }, { key: 'customer-1' });
  }
}

/** Does what OpenTelemetry's HTTP instrumentation does: each request runs in a span. */
function traceRequests(app) {
  app.use((_request, response, next) => inSpan('GET /order', () => (next(), once(response, 'finish'))));
}

async function startConsumer(options) {
  const consumer = startScript(join(__dirname, 'traced-consumer.ts'), [JSON.stringify(options)]);
  afterTest(() => consumer.kill('SIGTERM'));
  const reply = async () => {
    const [message] = await Promise.race([once(consumer.child, 'message'), consumer.exited]);
    if (consumer.hasExited()) throw new Error(`The consumer ended:\n${consumer.output()}`);
    return message;
  };
  await reply();
  return () => (consumer.child.send('spans'), reply());
}

async function expectOneTrace(options, attributes) {
  const sdk = startSdk();
  afterTest(sdk.stop);
  const remoteSpans = await startConsumer({ service: unique('billing'), ...options });
  const { get } = await serve({ service: 'shop', ...options }, [], {
    controllers: [Shop],
    configure: traceRequests,
  });

  expect((await get('/order')).status).toBe(200);

  await waitFor(async () => (await remoteSpans()).length === 2 && sdk.spans().length === 2);
  const [[request], [publish]] = [sdk.named('GET /order'), sdk.named('publish orders.paid')];
  const [charge, process] = await remoteSpans();
  const { traceId } = request;
  expect(publish).toMatchObject({ traceId, parentId: request.spanId });
  expect(process).toMatchObject({
    name: 'process orders.paid',
    traceId,
    parentId: publish.spanId,
    attributes,
  });
  expect(charge).toMatchObject({ name: 'charge', traceId, parentId: process.spanId });
}

async function produce(topic, message) {
  const kafka = new Kafka({ brokers: kafkaBrokers, logLevel: logLevel.NOTHING });
  const [admin, producer] = [
    kafka.admin(),
    kafka.producer({ createPartitioner: Partitioners.DefaultPartitioner }),
  ];
  for (const client of [admin, producer]) {
    afterTest(() => client.disconnect());
    await client.connect();
  }
  await admin.createTopics({ topics: [{ topic, numPartitions: 1 }], waitForLeaders: false });
  await waitFor(() => admin.fetchTopicOffsets(topic).catch(() => false), { intervalMs: 100 });
  await producer.send({ topic, messages: [message] });
}

const inGroup = { 'messaging.consumer.group.name': expect.stringMatching(/^billing-\w+\.billing$/) };

describeRedis('one trace from a request to a handler in another process, on Redis', () => {
  it.each([
    ['redis', {}],
    ['redis-streams', inGroup],
  ])('runs through %s', async (mode, attributes) => {
    const redis = { url: redisUrl, prefix: unique('trace') };
    await expectOneTrace({ mode, redis }, { 'messaging.system': mode, ...attributes });
  });
});

describeKafka('one trace from a request to a handler in another process, on Kafka', () => {
  it('runs through kafka', async () => {
    const kafka = { brokers: kafkaBrokers, topicPrefix: `${unique('trace')}.`, partitions: 1 };
    const attributes = {
      'messaging.system': 'kafka',
      'messaging.kafka.message.key': 'customer-1',
      ...inGroup,
    };
    await expectOneTrace({ mode: 'kafka', kafka }, attributes);
  });

  it("is continued by a KafkaPushWorker from another producer's traceparent header", async () => {
    const [topic, traceId, parentId] = [unique('legacy'), 'ab'.repeat(16), 'cd'.repeat(8)];
    await produce(topic, {
      key: 'customer-1',
      value: '{}',
      headers: { traceparent: `00-${traceId}-${parentId}-01` },
    });
    class Legacy extends KafkaPushWorker {
      constructor() {
        super({ topics: [topic], groupId: topic, startFrom: 'earliest' });
      }
      processEvent() {}
    }
    const sdk = startSdk();
    afterTest(sdk.stop);

    await startApp({ kafka: { brokers: kafkaBrokers } }, [Legacy]);

    expect(await waitFor(() => sdk.spans()[0])).toMatchObject({
      name: `process ${topic}`,
      traceId,
      parentId,
      attributes: {
        'messaging.system': 'kafka',
        'messaging.consumer.group.name': topic,
        'messaging.destination.partition.id': '0',
        'messaging.kafka.offset': 0,
        'messaging.kafka.message.key': 'customer-1',
      },
    });
  });
});

describe('one trace from a request to a handler in another process, on kinesalite', () => {
  it('runs through kinesis', async () => {
    const { endpoint, dynamoEndpoint, stop } = await startKinesis();
    afterTest(stop);
    const store = { type: 'dynamodb', endpoint: dynamoEndpoint };
    const kinesis = { ...AWS_DUMMY, endpoint, store, streamName: unique('trace'), pollIntervalMs: 25 };
    await expectOneTrace({ mode: 'kinesis', kinesis }, { 'messaging.system': 'kinesis', ...inGroup });
  });
});
