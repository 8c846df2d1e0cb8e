import { startNest, startSocle, worker } from '../support/apps.js';
import { RoundTrips, wait } from '../support/workload.js';

async function measure({ count, idleMs }, start) {
  const trips = new RoundTrips();
  const publish = await start(trips.arrived);
  // The pauses are spread over a polling interval, so that events fall evenly within it.
  const latency = await trips.measure({ count, warmUp: 5, pause: (n) => wait((n * 37) % 100) }, publish);
  const before = process.cpuUsage();
  await wait(idleMs);
  const { user, system } = process.cpuUsage(before);
  return { ...latency, idleCpuPercent: (user + system) / 10 / idleMs };
}

export function socle(parameters) {
  return measure(parameters, async (handle) => {
    const bus = await startSocle({}, [worker({}, handle)]);
    return (order) => bus.publish('orders.created', order);
  });
}

export function polling(parameters) {
  return measure(parameters, async (handle) => {
    await startNest({});
    const queue = [];
    setInterval(() => queue.splice(0).forEach(handle), 100);
    return (order) => queue.push(order);
  });
}
