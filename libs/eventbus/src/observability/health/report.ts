import type { BusRuntime } from '../../core/bus/runtime.js';
import { workerStats, type WorkerState } from '../../core/bus/stats.js';
import type { Worker } from '../../core/worker/worker.js';
import type { HealthSettings } from './health-options.js';
import { deadlocks, outages, warnings } from './problems.js';

const MAX_PROBLEMS = 50;

export interface HealthProblem {
  kind: 'not-running' | 'disconnected' | 'crashed' | 'stalled' | 'backlog' | 'lag' | 'paused';
  /** The name of the worker or subscription, if the problem is one's own. */
  worker?: string;
  engine?: string;
  message: string;
}

export interface EngineHealth {
  type: string;
  connected: boolean;
  error?: string;
}

export interface WorkerHealth {
  state: WorkerState;
  /** Whether it is reading from each of its brokers. False during a rebalance, which is no fault. */
  joined: boolean;
  stalled: boolean;
  running: number;
  backlog: number;
  lag?: number;
  /** Why it cannot read. */
  error?: string;
}

/** It holds no payload and no handler's error text, since probes are rarely behind a login. */
export interface HealthReport {
  status: 'up' | 'degraded' | 'down';
  /** The gravest first, and at most 50. */
  problems: HealthProblem[];
  engines: Record<string, EngineHealth>;
  workers: Record<string, WorkerHealth>;
}

export type LivenessReport = { status: 'up' | 'down' } & Pick<HealthReport, 'problems'>;

export function readiness(bus: BusRuntime, settings: HealthSettings): HealthReport {
  const held = bus.registry.all().flatMap((subscriber) => warnings(subscriber, settings));
  const isGrave = ({ kind }: HealthProblem): boolean => settings.downOn.some((each) => each === kind);
  const grave = [...outages(bus), ...held.filter(isGrave)];
  const stalled = new Set(held.filter(({ kind }) => kind === 'stalled').map(({ worker }) => worker));
  return {
    status: grave.length > 0 ? 'down' : held.length > 0 ? 'degraded' : 'up',
    problems: [...grave, ...held.filter((problem) => !isGrave(problem))].slice(0, MAX_PROBLEMS),
    engines: Object.fromEntries(bus.links.map((link) => [link.name, { type: link.type, ...link.status() }])),
    workers: Object.fromEntries(
      bus.registry.workers().map((worker) => [worker.name, workerHealth(worker, bus, stalled)]),
    ),
  };
}

/** Down only when a restart would help. It does not bring a broker back, and it would cut a drain short. */
export function liveness(bus: BusRuntime, { restartAfterMs }: HealthSettings): LivenessReport {
  if (bus.state === 'stopped') return { status: 'down', problems: outages(bus) };
  const mayRestart = restartAfterMs !== undefined && outages(bus).length === 0;
  const problems = mayRestart ? deadlocks(bus, restartAfterMs).slice(0, MAX_PROBLEMS) : [];
  return { status: problems.length > 0 ? 'down' : 'up', problems };
}

function workerHealth(worker: Worker, bus: BusRuntime, stalled: ReadonlySet<unknown>): WorkerHealth {
  const { state, feeds, running, queued, lag } = workerStats(worker, bus);
  return {
    state,
    joined: worker.isEnabled && feeds.every((feed) => feed.state === 'reading'),
    stalled: stalled.has(worker.name),
    running,
    backlog: queued,
    lag,
    error: feeds.find((feed) => feed.state === 'crashed')?.error,
  };
}
