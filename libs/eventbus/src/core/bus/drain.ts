import { quote } from '../logger.js';
import { deferred } from '../util/async.js';
import { callHook } from '../worker/hooks.js';
import { Worker } from '../worker/worker.js';
import { priorityOf } from './registry.js';
import type { BusRuntime } from './runtime.js';

export interface DrainReport {
  /**
   * By worker, the events that were not finished by its deadline. Those of a durable group come
   * again; the rest are dead letters in memory, with the reason `shutdown`.
   */
  readonly left: Readonly<Record<string, number>>;
}

/**
 * Workers stop reading from brokers by priority, highest first. None is closed before all are quiet,
 * because any handler may still publish to any other. It never rejects.
 */
export async function drainWorkers(bus: BusRuntime): Promise<DrainReport> {
  const left = new Map<string, number>();
  const workers = bus.registry
    .withLeaving()
    .filter((each) => each instanceof Worker)
    .reverse()
    .sort((a, b) => priorityOf(b) - priorityOf(a));
  const timeoutOf = (worker: Worker): number =>
    worker.spec.options.shutdownTimeoutMs ?? bus.settings.shutdownTimeoutMs;
  const abandon = (worker: Worker): void => {
    for (const feed of worker.feeds) feed.seal();
    const count = worker.abandon();
    if (count === 0) return;
    left.set(worker.name, count);
    bus.log.error(
      `${quote(worker.name)} left ${count} event(s) unfinished at shutdown (shutdownTimeoutMs is ${timeoutOf(worker)}).`,
    );
  };

  const overdue = deferred();
  const inTime = (work: Promise<void>): Promise<void> => Promise.race([work, overdue.promise]);
  const timers = workers.map((worker) => setTimeout(abandon, timeoutOf(worker), worker));
  timers.push(
    setTimeout(overdue.resolve, Math.max(bus.settings.shutdownTimeoutMs, ...workers.map(timeoutOf))),
  );
  const started = workers.filter((worker) => worker.startedAt !== undefined);
  for (const worker of workers) {
    if (started.includes(worker)) worker.finishUp();
    else abandon(worker);
  }

  for (const priority of new Set(started.map(priorityOf))) {
    const tier = started.filter((worker) => priorityOf(worker) === priority);
    for (const worker of tier) for (const feed of worker.feeds) feed.seal();
    for (const worker of tier)
      await inTime(callHook(worker, 'onStopping', () => worker.hooks.onStopping?.()));
    await inTime(bus.quiet.until(() => tier.every((worker) => worker.isQuiet)));
  }
  // An event can slip in between the moment of quiet and the next line, so quiet is checked again here.
  let isOverdue = false;
  void overdue.promise.then(() => (isOverdue = true));
  while (!bus.isQuiet && !isOverdue) await inTime(bus.quiet.until(() => bus.isQuiet));
  workers.forEach(abandon);

  await Promise.all(workers.flatMap(({ feeds }) => feeds.map((feed) => feed.close())));
  for (const worker of started) await inTime(callHook(worker, 'onStopped', () => worker.hooks.onStopped?.()));
  timers.forEach(clearTimeout);
  return { left: Object.fromEntries(left) };
}
