import { Kafka, logLevel, Partitioners } from 'kafkajs';
import { afterTest } from '../support/apps.js';
import { describeKafka, kafkaBrokers } from '../support/brokers/suites.js';
import { unique, waitFor } from '../support/wait.js';
import { startExample } from './support.js';

describeKafka('the example order service with Kafka', () => {
  it('starts without its topic, takes orders from it, and ends at SIGTERM', async () => {
    const topic = unique('legacy-orders');
    const example = await startExample({
      KAFKA_BROKERS: kafkaBrokers.join(),
      LEGACY_TOPIC: topic,
      SAMPLE_ORDERS: 'off',
    });

    const kafka = new Kafka({ brokers: kafkaBrokers, logLevel: logLevel.NOTHING });
    const producer = kafka.producer({ createPartitioner: Partitioners.DefaultPartitioner });
    afterTest(() => producer.disconnect());
    await producer.connect();
    const values = ['{"customer": "old-shop", "total": 7}', '{"total": 7}', 'not JSON'];
    await producer.send({ topic, messages: values.map((value) => ({ key: 'k', value })) });

    await example.printed(`Sent "old-shop" a receipt of 7 for order ${topic}:`);
    const letters = await example.deadLetters(2);
    expect(Object.fromEntries(letters.map(({ reason, event }) => [reason, event.payload]))).toEqual({
      invalid: { total: 7 },
      undecodable: { $bytes: 8, utf8: 'not JSON' },
    });
    const redrive = await example.admin('dead-letters/redrive', { reason: 'undecodable' });
    expect(redrive).toMatchObject({ succeeded: 1, more: false });
    await waitFor(async () =>
      (await example.admin('workers')).some(({ deadLettered }) => deadLettered === 3),
    );
    await example.deadLetters(2);
    expect(await example.admin('dead-letters/discard', { worker: 'legacy-import' })).toMatchObject({
      succeeded: 2,
    });
    await example.deadLetters(0);
    expect((await example.request('/health')).status).toBe(200);
    expect(await example.terminate()).toEqual({ 'orders.created': 1, 'orders.paid': 1 });
  });
});
