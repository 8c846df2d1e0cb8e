import { startApp } from '../support/apps.js';
import { describeKafka } from '../support/brokers/suites.js';
import { gate, range, unique, waitFor } from '../support/wait.js';
import {
  channelWorker,
  json,
  kafkaService,
  keysOutOfOrder,
  memoryService,
  openAtEnd,
  outside,
  topicWorker,
} from './support.js';

describeKafka('forwardTo', () => {
  let kafka, topics, groupId;
  const caughtUp = () => waitFor(async () => (await kafka.lag(groupId, topics)) === 0, { intervalMs: 50 });

  beforeEach(async () => {
    kafka = await outside();
    topics = await kafka.createTopic(unique('legacy'));
    groupId = unique('group');
  });

  it('commits a record only when the worker in memory has handled it', async () => {
    await kafka.send(
      topics,
      range(3).map((n) => json(`key-${n}`, n, { headers: { trace: `t${n}` } })),
    );
    const held = gate();
    const events = [];
    const target = channelWorker(
      'orders.imported',
      (n, event) => events.push(event) && n === 1 && held.opened,
      { concurrency: 3 },
    );
    await startApp(memoryService(), [topicWorker({ topics, groupId, forwardTo: 'orders.imported' }), target]);
    openAtEnd(held);
    await waitFor(async () => events.length === 3 && (await kafka.committed(groupId, topics))[0] > 0);
    expect(await kafka.committed(groupId, topics)).toEqual([1]);
    expect(events[1]).toMatchObject({
      id: `${topics}:0:1`,
      channel: 'orders.imported',
      key: 'key-1',
      source: topics,
      payload: 1,
      metadata: { trace: 't1' },
    });
    held.open();
    await caughtUp();
  });

  it('waits for room in a small queue, and keeps each key in order', async () => {
    await kafka.send(
      topics,
      range(1_000).map((n) => json(`key-${n % 50}`, Math.floor(n / 50))),
    );
    const seen = [];
    const target = channelWorker('orders.imported', async (n, { key }) => void seen.push([key, n]), {
      queueCapacity: 2,
      overflow: 'drop',
    });
    const { bus } = await startApp(memoryService(), [
      topicWorker({ topics, groupId, forwardTo: 'orders.imported' }),
      target,
    ]);
    await caughtUp();
    expect(seen).toHaveLength(1_000);
    expect(keysOutOfOrder(seen)).toEqual([]);
    expect(await bus.deadLetters.list()).toEqual([]);
  });

  it('keeps a failure as a durable dead letter, whose redrive reaches only the worker that failed', async () => {
    await kafka.send(topics, [json('k', 'order')]);
    const options = memoryService();
    const calls = [];
    let isBroken = true;
    const providers = [
      topicWorker({ topics, groupId, forwardTo: 'orders.imported' }, () => void calls.push('own')),
      channelWorker('orders.*', () => void calls.push('audit'), { name: 'audit' }),
      channelWorker(
        'orders.*',
        () => {
          calls.push('billing');
          if (isBroken) throw new Error('card declined');
        },
        { name: 'billing' },
      ),
    ];
    const first = await startApp(options, providers);
    await caughtUp();
    await first.app.close();

    isBroken = false;
    const { bus } = await startApp(options, providers);
    const letters = await bus.deadLetters.list();
    expect(letters).toMatchObject([
      {
        worker: 'Legacy',
        error: { code: 'FORWARD_FAILED', message: expect.stringContaining('card declined') },
      },
    ]);
    await bus.deadLetters.redrive(letters[0].id);
    await waitFor(() => bus.getWorkerStats().Legacy.handled === 1);
    expect(calls).toEqual(['own', 'audit', 'billing', 'billing']);
  });

  it('dead-letters a record that nothing handles, instead of losing it', async () => {
    await kafka.send(topics, [json('k', 1)]);
    const { bus } = await startApp(memoryService(), [
      topicWorker({ topics, groupId, forwardTo: 'nobody.listens', retry: 0 }),
    ]);
    await caughtUp();
    expect(await bus.deadLetters.list()).toMatchObject([{ error: { code: 'NO_SUBSCRIBER' } }]);
  });

  it('forwards onto Kafka, on the channel that a function chooses', async () => {
    await kafka.send(topics, [json('k', { type: 'created' }), json('k', { type: 'paid' })]);
    const channels = [];
    await startApp(kafkaService(), [
      topicWorker({ topics, groupId, forwardTo: ({ payload }) => `orders.${payload.type}` }),
      channelWorker('orders.*', (_, { channel }) => void channels.push(channel)),
    ]);
    await waitFor(() => channels.length === 2);
    expect(channels).toEqual(['orders.created', 'orders.paid']);
    await caughtUp();
  });
});
