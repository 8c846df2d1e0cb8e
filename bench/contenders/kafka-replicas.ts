import { once } from 'node:events';
import { range, unique, waitFor } from '../../test/support/wait.js';
import { socle as library, startSocle, worker } from '../support/apps.js';
import { spawnContender } from '../support/spawn.js';
import { Ledger, wait } from '../support/workload.js';

/** Starts the replicas paused, lets the group settle, and times the backlog from the moment that all resume. */
export async function group({ replicas, partitions, count, keys, ...parameters }) {
  const ledger = new Ledger(count, keys);
  const service = unique('bench');
  const members = range(replicas).map(() => ({
    ...spawnContender('kafka-replicas.replica', { ...parameters, service }),
    owned: 0,
  }));
  for (const member of members) {
    member.child.on('message', ({ owned, handled = [] }) => {
      member.owned = owned ?? member.owned;
      for (const n of handled) ledger.note({ n });
    });
  }
  await waitFor(() => members.every(({ owned }) => owned >= partitions / replicas), { timeoutMs: 90_000 });
  const startedAt = performance.now();
  for (const { child } of members) child.send('go');
  const figures = await ledger.rate(startedAt);
  for (const { child } of members) child.send('stop');
  await Promise.all(members.map((member) => member.figures));
  return figures;
}

export async function replica({ brokers, topicPrefix, service, concurrency, waitMs }) {
  const handled = [];
  const handle = async ({ n }) => {
    await wait(waitMs);
    handled.push(n);
  };
  const pause = {
    provide: 'pause',
    inject: [library.EventBus],
    useFactory: (bus) => ({ onModuleInit: () => bus.pauseWorker('orders') }),
  };
  const bus = await startSocle({ service, mode: 'kafka', kafka: { brokers, topicPrefix } }, [
    worker({ concurrency, startFrom: 'earliest' }, handle),
    pause,
  ]);
  setInterval(() => {
    const [{ state, partitions }] = bus.getWorkerStats().orders.feeds;
    process.send({ owned: state === 'reading' ? partitions : 0, handled: handled.splice(0) });
  }, 25);
  await once(process, 'message');
  bus.resumeWorker('orders');
  await once(process, 'message');
  return {};
}
