import { PushWorker } from 'socle-eventbus';
import { startApp } from '../support/apps.js';
import { describeRedis } from '../support/brokers/suites.js';
import { coded } from '../support/errors.js';
import { gate, range, waitFor } from '../support/wait.js';
import {
  collect,
  deployment,
  feedOf,
  lostBy,
  ownRedis,
  publishAll,
  rawClient,
  sorted,
  workerOf,
} from './support.js';

const group = 'billing';

/** Leaves a group that has its place in the log and no running replica. */
async function stoppedGroup(start, pattern, name = group) {
  const bus = await start();
  await collect(bus, pattern, { group: name });
  await bus.stop();
}

describeRedis('Redis Streams', () => {
  it('publishes, commits and reports health on a connection that no read blocks', async () => {
    const { url } = await ownRedis();
    const { start, key } = deployment('redis-streams', { url, partitions: 1 });
    const [bus, client] = [await start(), rawClient(url)];
    const got = await collect(bus, 'orders.*', { group });
    await collect(bus, 'silent.*', { group: 'idle' });
    await waitFor(async () => (await client.info('clients')).includes('blocked_clients:2'));

    const monitor = await client.monitor();
    const commandsOf = new Map();
    monitor.on('monitor', (_, [name], from) => commandsOf.set(from, [...(commandsOf.get(from) ?? []), name]));
    await bus.publish('orders.created', 1);
    await waitFor(async () =>
      (await client.hget(key('group:billing:checkpoints'), 'orders:0')).endsWith(' 1'),
    );
    const blocking = await waitFor(() => [...commandsOf.values()].find((names) => names.includes('xread')));
    monitor.disconnect();
    expect(blocking.filter((name) => name !== 'xread' && name !== 'ping')).toEqual([]);
    expect([got, bus.isHealthy()]).toEqual([[1], true]);
  });

  describe('trimming', () => {
    it('keeps what a stopped group needs, and removes it once that group has it', async () => {
      const { start, key } = deployment('redis-streams', { partitions: 1, retentionMs: 1 });
      await stoppedGroup(start, '*.created', 'stopped: 100%');
      const [bus, client] = [await start(), rawClient()];
      const fast = await collect(bus, 'orders.*', { group: 'fast' });
      await publishAll(bus, 'orders.created', range(50));
      await waitFor(async () =>
        (await client.hget(key('group:fast:checkpoints'), 'orders:0')).endsWith(' 50'),
      );
      // No group selects this topic, so its going shows that a trim has run since.
      await bus.publish('dlq.unread', 1);
      await waitFor(async () => (await client.xlen(key('stream:dlq:0'))) === 0);
      expect(await client.xlen(key('stream:orders:0'))).toBe(50);

      const late = await collect(bus, '*.created', { group: 'stopped: 100%' });
      await waitFor(async () => (await client.xlen(key('stream:orders:0'))) === 0);
      expect([fast, late, lostBy(bus)]).toEqual([range(50), range(50), 0]);
    });

    it('keeps events that no group needs for retentionMs', async () => {
      const { start, key } = deployment('redis-streams', { retentionMs: 400 });
      const [client, stream] = [rawClient(), key('stream:orders:0')];
      const bus = await start({ partitions: 1 });
      const publishedAt = Date.now();
      await bus.publish('orders.created', 1);
      await waitFor(async () => (await client.xlen(stream)) === 0);
      expect(Date.now() - publishedAt).toBeGreaterThanOrEqual(400);
    });

    it.each([
      ['first', [0]],
      ['middle', [2, 3]],
      ['last', [4]],
      ['only', range(5)],
    ])('counts the %s entries as lost when they are deleted from outside', async (_, deleted) => {
      const { start, key, logs } = deployment('redis-streams', { partitions: 1 });
      await stoppedGroup(start, 'orders.*');
      const [bus, client] = [await start(), rawClient()];
      await publishAll(bus, 'orders.created', range(5));
      const entries = await client.xrange(key('stream:orders:0'), '-', '+');
      await client.xdel(key('stream:orders:0'), ...deleted.map((index) => entries[index][0]));

      const got = await collect(bus, 'orders.*', { group });
      await waitFor(() => lostBy(bus) > 0 && feedOf(bus).lag === 0);
      await bus.publish('orders.created', 5);
      await waitFor(() => got.includes(5));
      expect(got).toEqual(range(6).filter((n) => !deleted.includes(n)));
      expect(lostBy(bus)).toBe(deleted.length);
      expect(logs).toContainEqual(expect.stringContaining(`removed ${deleted.length} record(s)`));
    });

    it('holds a partition to maxLength, and counts what that costs a group', async () => {
      const { start } = deployment('redis-streams', { partitions: 1, maxLength: 10 });
      await stoppedGroup(start, 'orders.*');
      const bus = await start();
      await publishAll(bus, 'orders.created', range(25));
      const got = await collect(bus, 'orders.*', { group });
      const newcomer = await collect(bus, 'orders.*', { group: 'new', startFrom: 'earliest' });
      await waitFor(() => got.length === 10 && newcomer.length === 10);
      expect([got, lostBy(bus)]).toEqual([range(25).slice(15), 15]);
    });
  });

  it('reports as lag what is unfinished, fetched or not', async () => {
    const [bus, held] = [await deployment('redis-streams').start(), gate()];
    await bus.subscribe('orders.*', () => held.opened, { group, queueCapacity: 8 }).ready;
    await publishAll(bus, 'orders.created', range(500));
    await waitFor(() => feedOf(bus).lag === 500);
    expect(workerOf(bus).pending).toBeLessThan(20);
    held.open();
    await waitFor(() => feedOf(bus).lag === 0);
    expect(workerOf(bus).handled).toBe(500);
  });

  it('goes on reading the other partitions while one is stuck', async () => {
    const [bus, held, got] = [await deployment('redis-streams').start(), gate(), []];
    const handle = ({ key, payload }) => (key === 'a' ? held.opened : void got.push(payload));
    await bus.subscribe('orders.*', handle, { group, concurrency: 2, queueCapacity: 80 }).ready;
    await publishAll(bus, 'orders.created', range(300), () => 'a');
    await publishAll(bus, 'orders.created', range(300), () => 'b');
    await waitFor(() => got.length === 300);
    held.open();
    expect(got).toEqual(range(300));
  });

  it.each([
    ['key', 8],
    ['channel', 1],
  ])('with partitionBy %j, puts the events of a channel in %i partition(s)', async (partitionBy, used) => {
    const { start, key } = deployment('redis-streams', { partitionBy });
    await publishAll(await start(), 'orders.created', range(16), (n) => (n < 8 ? undefined : `key-${n}`));
    expect(await rawClient().hlen(key('heads'))).toBe(used);
  });

  it('keeps nothing for subscribers without a group, and lets them find new topics', async () => {
    const { start, key } = deployment('redis-streams', { partitions: 1 });
    const bus = await start();
    await bus.publish('users.created', 'too early');
    const got = [await collect(bus, '*.created'), await collect(bus, '*.created', { broadcast: true })];
    await publishAll(bus, 'orders.created', range(3));
    await waitFor(() => got.every((each) => each.length === 3));
    await bus.stop();
    expect(got).toEqual([range(3), range(3)]);
    const kept = (await rawClient().keys(key('*'))).filter((name) => !name.startsWith(key('publisher:')));
    expect(kept.sort()).toEqual(['heads', 'stream:orders:0', 'stream:users:0', 'topics'].map(key));
  });

  it('reads the first segment of a pattern literally, but for its stars', async () => {
    const bus = await deployment('redis-streams', { partitions: 1 }).start();
    for (const topic of ['a-%(:x', 'a:x', 'é[1]']) await bus.publish(`${topic}.created`, topic);
    const got = await collect(bus, 'a-%(*.created', { group, startFrom: 'earliest' });
    await waitFor(() => got.length === 1);
    expect([got, feedOf(bus).partitions]).toEqual([['a-%(:x'], 1]);
  });

  it("handles another program's entries, and keeps the unreadable ones as dead letters", async () => {
    const { start, key } = deployment('redis-streams', { partitions: 1 });
    const [bus, client] = [await start(), rawClient()];
    const got = await collect(bus, 'orders.*', { group });
    const add = (...fields) => client.xadd(key('stream:orders:0'), '*', ...fields);
    await bus.publish('orders.created', 1);
    await add('n', 'many', 'other', 'field');
    await add('body', JSON.stringify({ channel: 'orders.created', payload: 2 }));
    await bus.publish('orders.created', 3);
    await waitFor(() => got.length === 3 && feedOf(bus).lag === 0);
    expect([got, lostBy(bus)]).toEqual([[1, 2, 3], 0]);
    expect(await bus.deadLetters.list()).toMatchObject([
      { reason: 'undecodable', event: { channel: 'orders' } },
    ]);
  });

  it('fails only the publishes whose stream is unusable', async () => {
    const { start, key } = deployment('redis-streams', { partitions: 1 });
    const bus = await start();
    await rawClient().set(key('stream:users:0'), 'not a stream');
    const results = await Promise.allSettled(
      ['orders.a', 'users.a', 'orders.b'].map((each) => bus.publish(each, 1)),
    );
    expect(results.map(({ reason }) => reason)).toEqual([
      undefined,
      coded('PUBLISH_FAILED', 'WRONGTYPE'),
      undefined,
    ]);
  });

  it('redrives once, from any instance, to the failed group alone', async () => {
    const { start } = deployment('redis-streams', { partitions: 1 });
    const [bus, ...admins] = [await start(), await start(), await start()];
    const attempts = [];
    const failOnce = ({ payload }) => {
      if (attempts.push(payload) === 1) throw new Error('declined');
    };
    await bus.subscribe('orders.*', failOnce, { group, retry: 0 }).ready;
    const others = [await collect(bus, 'orders.*', { group: 'audit' }), await collect(bus, 'orders.*')];
    await bus.publish('orders.created', 'order');
    const { id } = await waitFor(async () => (await admins[0].deadLetters.list())[0]);

    const results = await Promise.allSettled(admins.map((admin) => admin.deadLetters.redrive(id)));
    expect(results.flatMap(({ reason }) => reason ?? [])).toEqual([coded('DEAD_LETTER_NOT_FOUND')]);
    await bus.publish('orders.created', 'last');
    await waitFor(() => [attempts, ...others].every((each) => each.includes('last')));
    expect(attempts).toEqual(['order', 'order', 'last']);
    expect(others).toEqual([
      ['order', 'last'],
      ['order', 'last'],
    ]);
    expect(await bus.deadLetters.list()).toEqual([]);
  });

  it('redrives to the partition that the entry came from, whatever channel and key it names', async () => {
    const { start, key } = deployment('redis-streams');
    const [bus, client, attempts] = [await start(), rawClient(), []];
    const failOnce = ({ payload }) => {
      if (attempts.push(payload) === 1) throw new Error('declined');
    };
    await bus.subscribe('orders.*', failOnce, { group, retry: 0 }).ready;
    const body = JSON.stringify({ channel: 'orders.created', payload: 'order' });
    await client.xadd(key('stream:orders:5'), '*', 'channel', 'web', 'key', 'k', 'body', body);
    const { id } = await waitFor(async () => (await bus.deadLetters.list())[0]);
    await bus.deadLetters.redrive(id);
    expect(await client.xlen(key('stream:orders:5'))).toBe(2);
    await waitFor(() => attempts.length === 2);
  });

  it('lists more dead letters than one page holds', async () => {
    const bus = await deployment('redis-streams').start();
    await bus.subscribe('orders.*', () => Promise.reject(new Error('no')), {
      group,
      retry: 0,
      concurrency: 16,
    }).ready;
    await publishAll(bus, 'orders.created', range(250));
    await waitFor(() => workerOf(bus).deadLettered === 250);
    expect(sorted((await bus.deadLetters.list()).map(({ event }) => event.payload))).toEqual(range(250));
  });

  it('warns when a worker seems to have been renamed', async () => {
    const { start, redis } = deployment('redis-streams');
    await stoppedGroup(start, 'orders.*', 'shop.Old:Billing.charge');
    class Billing {
      @PushWorker('orders.*')
      charge() {}
    }
    const { logs } = await startApp({ mode: 'redis-streams', service: 'shop', redis }, [Billing]);
    expect(logs).toContainEqual(
      expect.stringMatching(/^warn: .*"shop.Billing.charge".*"shop.Old:Billing.charge"/),
    );
  });
});
