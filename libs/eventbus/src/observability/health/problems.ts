import type { BusRuntime } from '../../core/bus/runtime.js';
import { quote } from '../../core/logger.js';
import type { Subscriber } from '../../core/subscribers/subscriber.js';
import { toEpochMs } from '../../core/worker/pacer.js';
import { Worker } from '../../core/worker/worker.js';
import type { HealthSettings } from './health-options.js';
import type { HealthProblem } from './report.js';

const BACKLOG_SHARE = 0.8;

/** What keeps the bus from doing its work at all. */
export function outages(bus: BusRuntime): HealthProblem[] {
  if (bus.state !== 'running') {
    const state = bus.isShuttingDown ? bus.state : 'starting';
    return [{ kind: 'not-running', message: `The bus is ${state}.` }];
  }
  if (!bus.settings.enabled) return [];
  const problems: HealthProblem[] = [];
  for (const link of bus.links) {
    const { connected, error } = link.status();
    if (connected) continue;
    const message = `Engine ${quote(link.name)} is not connected${because(error)}`;
    problems.push({ kind: 'disconnected', engine: link.name, message });
  }
  for (const { name, feeds } of bus.registry.all()) {
    for (const { state, engine, error } of feeds.map((feed) => feed.status())) {
      if (state !== 'crashed') continue;
      const message = `${quote(name)} cannot read from engine ${quote(engine)}${because(error)}`;
      problems.push({ kind: 'crashed', worker: name, engine, message });
    }
  }
  return problems;
}

/** What holds one subscriber back while the bus itself works. */
export function warnings(subscriber: Subscriber, settings: HealthSettings): HealthProblem[] {
  if (!subscriber.isEnabled || subscriber.isClosed) return [];
  const { name, queued, capacity, feeds } = subscriber;
  const { maxBacklog = Math.floor(capacity * BACKLOG_SHARE), maxLag, stalledAfterMs } = settings;
  const problems: HealthProblem[] = [];
  const add = (kind: HealthProblem['kind'], text: string): void =>
    void problems.push({ kind, worker: name, message: `${quote(name)} ${text}` });

  if (subscriber instanceof Worker) {
    const stall = stallOf(subscriber, stalledAfterMs);
    if (stall) add('stalled', stall);
    if (subscriber.isPaused) add('paused', 'is paused.');
  }
  if (queued > maxBacklog) add('backlog', `has ${queued} events waiting in a queue of ${capacity}.`);
  const lag = feeds.reduce((total, feed) => total + (feed.status().lag ?? 0), 0);
  if (lag > maxLag) add('lag', `is ${lag} records behind its broker.`);
  return problems;
}

/** The handlers that nothing but a restart is likely to free. */
export function deadlocks(bus: BusRuntime, limitMs: number): HealthProblem[] {
  return bus.registry.all().flatMap((subscriber) => {
    const stall = subscriber instanceof Worker && hungHandler(subscriber, limitMs);
    const { name } = subscriber;
    return stall ? [{ kind: 'stalled', worker: name, message: `${quote(name)} ${stall}` }] : [];
  });
}

/** Why the worker is stalled, if it is. */
export function stallOf(worker: Worker, limitMs: number): string | undefined {
  return hungHandler(worker, limitMs) ?? longRest(worker, limitMs);
}

function hungHandler(worker: Worker, limitMs: number): string | undefined {
  const hung = worker.slots.inUse().filter((slot) => msSince(slot.startedAt) > limitMs);
  if (hung.length === 0) return undefined;
  const oldest = hung.reduce((a, b) => (b.startedAt < a.startedAt ? b : a));
  const { id, channel } = oldest.delivery!.event;
  return `has been handling event ${quote(id)} on ${quote(channel)} for ${seconds(msSince(oldest.startedAt))}; ${hung.length} of its ${worker.concurrency} handler(s) are stalled.`;
}

function longRest(worker: Worker, limitMs: number): string | undefined {
  const { running, lastEndedAt } = worker;
  const { resting } = worker.setbacks;
  if (resting.size === 0 || running > 0 || lastEndedAt === undefined) return undefined;
  const idleMs = msSince(lastEndedAt);
  if (idleMs <= limitMs) return undefined;
  const awaited = [...resting.values()].includes(undefined) ? 'the dead-letter store' : 'a retry';
  return `has run no handler for ${seconds(idleMs)}; ${resting.size} event(s) wait for ${awaited}.`;
}

const msSince = (reading: number): number => Date.now() - toEpochMs(reading);
const seconds = (ms: number): string => `${(ms / 1000).toFixed(ms < 10_000 ? 1 : 0)} s`;
const because = (error: string | undefined): string => (error ? `: ${error.replace(/\.?$/, '.')}` : '.');
