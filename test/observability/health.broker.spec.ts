import { Redis } from 'ioredis';
import { afterTest } from '../support/apps.js';
import { startRedis } from '../support/brokers/redis.js';
import { describeRedis } from '../support/brokers/suites.js';
import { range, waitFor } from '../support/wait.js';
import { serve, worker } from './http-app.js';

async function serveOnOwnRedis(health) {
  const redis = await startRedis();
  afterTest(redis.stop);
  const options = { service: 'shop', mode: 'redis-streams', redis: { url: redis.url }, health };
  const served = await serve(options, [worker('billing', 'orders.*', () => {})]);
  const ready = async () => (await served.get('/health/ready')).body;
  await waitFor(async () => (await ready()).workers.billing.joined);
  return { ...served, redis, ready };
}

describeRedis('health on a real broker', () => {
  it('fails readiness but not liveness during an outage, and recovers by itself', async () => {
    const { get, ready, redis } = await serveOnOwnRedis(true);

    await redis.kill();
    await waitFor(async () => !(await ready()).engines['redis-streams'].connected);
    const { status, body } = await get('/health/ready');
    expect([status, body.problems[0]]).toMatchObject([
      503,
      { kind: 'disconnected', engine: 'redis-streams' },
    ]);
    expect((await get('/health/live')).status).toBe(200);

    await redis.restart();
    await waitFor(async () => (await ready()).status === 'up');
  });

  it('opens no connection for a probe, and reports lag until it is worked off', async () => {
    const { bus, ready, redis } = await serveOnOwnRedis({ maxLag: 10 });
    bus.pauseWorker('billing');
    await Promise.all(range(30).map((n) => bus.publish('orders.paid', n)));
    await waitFor(async () => (await ready()).workers.billing.lag === 30);
    const client = new Redis(redis.url);
    afterTest(() => client.disconnect());
    const connections = async () => /total_connections_received:(\d+)/.exec(await client.info('stats'))[1];
    const before = await connections();

    for (const report of await Promise.all(range(10).map(ready)))
      expect(report.problems.map(({ kind }) => kind)).toEqual(['paused', 'lag']);

    expect(await connections()).toBe(before);
    bus.resumeWorker('billing');
    await waitFor(async () => (await ready()).status === 'up');
  });
});
