import { performance } from 'node:perf_hooks';
import { providerWith, startNest, startSocle, worker } from '../support/apps.js';
import { burstAt, BURST } from '../support/workload.js';

/** Publishes the same thousand payloads again and again, and waits until each burst has been handled. */
async function measure({ count }, start) {
  const payloads = burstAt(0);
  let [handled, sum, onBurstHandled] = [0, 0];
  const publish = await start(async ({ n }) => {
    sum += n;
    if (++handled % BURST === 0) onBurstHandled();
  });
  const run = async (events) => {
    for (let sent = 0; sent < events; sent += BURST) {
      const burstHandled = new Promise((resolve) => (onBurstHandled = resolve));
      let last;
      for (const payload of payloads) last = publish(payload);
      await Promise.all([last, burstHandled]);
    }
  };
  await run(count / 10);
  const startedAt = performance.now();
  await run(count);
  const rate = (count * 1000) / (performance.now() - startedAt);
  if (sum !== (count * 1.1).toFixed() * ((BURST - 1) / 2))
    throw new Error('Not every event was handled exactly once');
  return { rate };
}

export function socle(parameters) {
  return measure(parameters, async (handle) => {
    const bus = await startSocle({}, [worker({}, handle)]);
    return (payload) => bus.publish('orders.created', payload);
  });
}

export async function eventEmitter({ method, ...parameters }) {
  const { EventEmitter2, EventEmitterModule, OnEvent } = await import('@nestjs/event-emitter');
  return measure(parameters, async (handle) => {
    const { wildcard } = parameters;
    const listener = providerWith(OnEvent(wildcard ? 'orders.*' : 'orders.created'), handle);
    const app = await startNest({
      imports: [EventEmitterModule.forRoot({ wildcard })],
      providers: [listener],
    });
    const emitter = app.get(EventEmitter2);
    return (payload) => emitter[method]('orders.created', payload);
  });
}

/** The least that a queue with envelopes and timed handlers can do: no match, bound, id, order or retry. */
export function bareLoop(parameters) {
  return measure(parameters, (handle) => {
    let [queue, busyMs] = [[], 0];
    const drain = async () => {
      const events = queue;
      queue = [];
      for (const event of events) {
        const startedAt = performance.now();
        await handle(event.payload);
        busyMs += performance.now() - startedAt;
      }
      return busyMs;
    };
    return (payload) => {
      if (queue.push({ channel: 'orders.created', timestamp: Date.now(), payload }) === 1)
        queueMicrotask(drain);
    };
  });
}
