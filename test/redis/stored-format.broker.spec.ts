import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { describeRedis } from '../support/brokers/suites.js';
import { coded } from '../support/errors.js';
import { waitFor } from '../support/wait.js';
import { collect, deployment, lostBy, ownRedis, rawClient } from './support.js';

async function restore() {
  const { url } = await ownRedis();
  const client = rawClient(url);
  const commands = JSON.parse(readFileSync(join(__dirname, '../fixtures/redis/streams-v1.json'), 'utf8'));
  for (const command of commands) await client.call(...command);
  return { client, bus: await deployment('redis-streams', { url, prefix: 'shop' }).start() };
}

describeRedis('version 1 of the layout in Redis', () => {
  it('is read on from its checkpoint, and its keys stay in their partitions', async () => {
    const { bus, client } = await restore();
    const got = await collect(bus, 'orders.*', { group: 'eu:billing', dedupe: { store: 'redis' } });
    expect(await bus.deadLetters.list()).toMatchObject([
      { id: 'd1', worker: 'charge', attempts: 4, error: { message: 'declined' }, event: { payload: 'dead' } },
      { id: 'd2', reason: 'undecodable', event: { payload: Buffer.from([0xff, 0xfe, 0x00, 0x80]) } },
    ]);
    await bus.deadLetters.redrive('d1');
    await bus.publish('orders.created', 'new', { key: 'order-1' });
    await waitFor(() => got.includes('new'));
    expect([got, lostBy(bus)]).toEqual([['waiting', 'dead', 'new'], 0]);
    expect(await client.hvals('shop:v1:heads')).toEqual(['6']);
  });

  it('refuses a dead letter of a later format', async () => {
    const { bus, client } = await restore();
    await client.hset('shop:v1:dead:letters', 'd1', '{"version":2}');
    await expect(bus.deadLetters.redrive('d1')).rejects.toEqual(coded('UNSUPPORTED', 'format 2', 'Upgrade'));
  });
});
