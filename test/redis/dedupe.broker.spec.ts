import { PushWorker } from 'socle-eventbus';
import { startApp } from '../support/apps.js';
import { describeRedis } from '../support/brokers/suites.js';
import { waitFor } from '../support/wait.js';
import { collect, deployment, ownRedis, proxyTo, rawClient, workerOf } from './support.js';

const dedupe = { store: 'redis' };

describeRedis('dedupe in Redis', () => {
  it('skips what an earlier instance completed, when the log is read again', async () => {
    const { redis, key } = deployment('redis-streams', { partitions: 1 });
    const calls = [];
    class Billing {
      @PushWorker('orders.*', { group: 'billing', dedupe })
      charge(order) {
        calls.push(order);
      }
    }
    const first = await startApp({ mode: 'redis-streams', redis }, [Billing]);
    await first.bus.publish('orders.created', 'charged');
    await waitFor(() => calls.length === 1);
    await first.app.close();
    // This is what a crash before the commit leaves.
    await rawClient().hdel(key('group:billing:checkpoints'), 'orders:0');

    const { bus } = await startApp({ mode: 'redis-streams', redis }, [Billing]);
    await bus.publish('orders.created', 'new');
    await waitFor(() => calls.includes('new'));
    expect(calls).toEqual(['charged', 'new']);
    expect(workerOf(bus).duplicates).toBe(1);
  });

  it('keeps workers apart, and forgets an id after the window', async () => {
    const { start, redis } = deployment('memory');
    const [bus, client] = [await start(), rawClient()];
    const brief = await collect(bus, 'orders.*', { name: 'a', dedupe: { ...dedupe, windowMs: 50.5 } });
    const long = await collect(bus, 'orders.*', { name: 'a:b', dedupe });
    await bus.publish('orders.created', 1, { id: 'b:same' });
    await bus.idle();
    await waitFor(async () => (await client.keys(`${redis.prefix}:*`)).length === 1);
    await bus.publish('orders.created', 2, { id: 'b:same' });
    await bus.idle();
    expect([brief, long]).toEqual([[1, 2], [1]]);
  });

  it('connects at the first event, and fails the attempt while Redis does not answer', async () => {
    const proxy = await proxyTo(await ownRedis());
    const bus = await deployment('memory', { url: proxy.url, commandTimeoutMs: 300 }).start();
    const errors = [];
    const got = await collect(bus, 'orders.*', {
      name: 'receipts',
      dedupe,
      retry: { retries: 1_000, delayMs: 10, factor: 1, when: (error) => errors.push(error) > 0 },
    });
    expect(proxy.connections()).toBe(0);
    proxy.stall();
    await bus.publish('orders.created', 1);
    const error = await waitFor(() => errors[0]);
    expect([error.code, got]).toEqual(['ENGINE_UNAVAILABLE', []]);
    proxy.resume();
    await bus.idle();
    expect(got).toEqual([1]);
    await bus.stop();
    await waitFor(() => proxy.connections() === 0);
  });
});
