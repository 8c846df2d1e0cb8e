import { range } from '../../test/support/wait.js';
import { startSocle, worker } from '../support/apps.js';
import { order } from '../support/workload.js';

/** Publishes `count` events in bursts of `burst`, each handled before the next. */
async function run(bus, count, burst, publishOne) {
  const before = bus.getWorkerStats().orders.handled;
  for (let sent = 0; sent < count;) {
    for (const end = sent + burst; sent < end; sent++) publishOne(sent);
    await bus.idle();
  }
  if (bus.getWorkerStats().orders.handled - before !== count) throw new Error('Not every event was handled');
}

export async function timePerEvent({ count, subscriptions = 0, keys = 0, channels = 1, burst = 1_000 }) {
  const bus = await startSocle({ queueCapacity: Math.max(burst, 10_000) }, [
    worker({ concurrency: keys > 0 ? 16 : 1 }, async () => {}),
  ]);
  for (const n of range(subscriptions)) bus.subscribe(`other${n}.*`, () => {});
  const names = range(channels).map((n) => `orders.kind${n}`);
  const options = keys > 0 ? range(keys).map((n) => ({ key: `customer-${n}` })) : [undefined];
  const payload = order(0);
  const publishOne = (n) => bus.publish(names[n % channels], payload, options[n % options.length]);
  await run(bus, count / 5, burst, publishOne);
  const startedAt = performance.now();
  await run(bus, count, burst, publishOne);
  return { nsPerEvent: ((performance.now() - startedAt) * 1e6) / count };
}

/** The heap after `count` events, each with a key and a channel that were never seen before. */
export async function heap({ count }) {
  const bus = await startSocle({}, [worker({ concurrency: 16 }, async () => {})]);
  await run(bus, count, 1_000, (n) => bus.publish(`orders.kind${n}`, n, { key: `customer-${n}` }));
  globalThis.gc();
  const heapMb = process.memoryUsage().heapUsed / 2 ** 20;
  await bus.stop();
  return { heapMb };
}
