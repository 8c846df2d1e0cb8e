import { startNest, startSocle, worker } from '../support/apps.js';
import { idleCpu, RoundTrips, wait } from '../support/workload.js';

async function measure({ count, idleMs }, start) {
  const trips = new RoundTrips();
  const publish = await start(trips.arrived);
  // The pauses are spread over a polling interval, so that events fall evenly within it.
  const latency = await trips.measure({ count, warmUp: 5, pause: (n) => wait((n * 37) % 100) }, publish);
  return { ...latency, ...(await idleCpu(idleMs)) };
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
