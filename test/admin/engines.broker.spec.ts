import { freePorts } from '../support/brokers/processes.js';
import { describeRedis, redisUrl } from '../support/brokers/suites.js';
import { range, unique, waitFor } from '../support/wait.js';
import { fail, serve, worker } from './support.js';

describeRedis('the admin API on Redis Streams', () => {
  it('redrives each stored letter once, though it fails again', async () => {
    const { bus, get, post } = await serve({
      options: { mode: 'redis-streams', redis: { url: redisUrl, prefix: unique('admin') } },
      providers: [worker('pay', 'orders.*', () => fail(), { retry: 0 })],
    });
    const failures = (count) => waitFor(() => bus.getWorkerStats().pay.deadLettered === count);
    for (const n of range(30)) await bus.publish('orders.created', { n: BigInt(n) }, { key: 'k' });
    await failures(30);

    expect((await post('dead-letters/redrive', { worker: 'pay' })).body).toMatchObject({
      succeeded: 30,
      more: false,
    });
    await failures(60);
    const { items } = (await get('dead-letters')).body;
    expect(items.map(({ event }) => event.payload.n.$bigint)).toEqual(range(30).map(String));
    expect((await post('dead-letters/discard', { all: true })).body.succeeded).toBe(30);
    expect(bus.getWorkerStats().pay.errors).toBe(60);
  });

  it('says that the broker is down, and keeps its password to itself', async () => {
    const [port] = await freePorts(1);
    const { get } = await serve({
      options: {
        mode: 'redis-streams',
        redis: { url: `redis://app:hunter2@127.0.0.1:${port}` },
        connectTimeoutMs: 200,
        onConnectFailure: 'retry',
      },
      providers: [worker('pay', 'orders.*')],
    });
    const [overview, letters] = [await get('overview'), await get('dead-letters')];
    expect(overview.body.workers[0].diagnosis).toMatchObject({ cause: 'disconnected', severity: 'critical' });
    expect(letters.body).toMatchObject({ statusCode: 503, code: 'ENGINE_UNAVAILABLE' });
    expect(overview.text + letters.text).not.toContain('hunter2');
  });
});
