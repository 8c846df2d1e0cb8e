import { hostname } from 'node:os';
import type { BusRuntime } from '../core/bus/runtime.js';
import { busStats, channelStats, engineStats, subscriptionStats, workerStats } from '../core/bus/stats.js';
import { diagnose } from './diagnosis.js';
import type { ChannelReply, OverviewReply, WorkerReply } from './replies.js';

export function channelsOf(bus: BusRuntime): ChannelReply[] {
  return channelStats(bus).map((stats) => ({
    ...stats,
    subscribers:
      stats.subscriberCount === 0 ? [] : bus.registry.listeningTo(stats.channel).map(({ name }) => name),
  }));
}

export function workersOf(bus: BusRuntime): WorkerReply[] {
  const engines = bus.links.map(engineStats);
  return bus.registry.workers().map((worker) => {
    const stats = workerStats(worker, bus);
    const [slowest] = worker.slots.inUse().sort((a, b) => a.startedAt - b.startedAt);
    return { ...stats, diagnosis: diagnose(stats, engines, slowest?.delivery?.event) };
  });
}

export function overviewOf(bus: BusRuntime): OverviewReply {
  const workers = workersOf(bus);
  const workerIds = new Set(workers.map(({ id }) => id));
  return {
    service: bus.settings.source,
    instance: `${hostname()}:${process.pid}`,
    state: bus.state,
    now: Date.now(),
    stats: busStats(bus),
    engines: bus.links.map(engineStats),
    channels: channelsOf(bus),
    workers,
    subscriptions: bus.registry
      .all()
      .filter(({ spec }) => !workerIds.has(spec.id))
      .map(subscriptionStats),
  };
}
