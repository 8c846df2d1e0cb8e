import { performance } from 'node:perf_hooks';
import type { BusRuntime } from '../../core/bus/runtime.js';
import { engineStats, workerStats, type EngineStats, type WorkerStats } from '../../core/bus/stats.js';
import type { Worker } from '../../core/worker/worker.js';
import type { HealthSettings } from '../health/health-options.js';
import { stallOf } from '../health/problems.js';
import { RecentDurations } from './recent-durations.js';

export const QUANTILES = [0.5, 0.9, 0.99] as const;

export interface WorkerReading extends WorkerStats {
  isStalled: boolean;
  attempts: number;
  totalDurationMs: number;
  /** One for each of `QUANTILES`. */
  quantilesMs: (number | undefined)[];
}

/** What is costly to work out is here once; the rest is read from `bus`. */
export interface Reading {
  readonly bus: BusRuntime;
  readonly engines: readonly EngineStats[];
  readonly workers: readonly WorkerReading[];
}

/** Reads the counters that the bus keeps anyway, so that an exporter adds no work per event. */
export class Sampler {
  private readonly recent = new WeakMap<Worker, RecentDurations>();

  constructor(
    private readonly bus: BusRuntime,
    private readonly health: HealthSettings,
    private readonly quantileWindowMs: number,
  ) {}

  read(): Reading {
    const { bus } = this;
    const workers = bus.registry.workers().filter((worker) => worker.isEnabled);
    return {
      bus,
      engines: bus.links.map(engineStats),
      workers: workers.map((each) => this.readWorker(each)),
    };
  }

  private readWorker(worker: Worker): WorkerReading {
    const { durations } = worker;
    if (!this.recent.has(worker))
      this.recent.set(worker, new RecentDurations(durations, this.quantileWindowMs));
    return {
      ...workerStats(worker, this.bus),
      isStalled: stallOf(worker, this.health.stalledAfterMs) !== undefined,
      attempts: durations.count,
      totalDurationMs: durations.totalMs,
      quantilesMs: this.recent.get(worker)!.quantiles(QUANTILES, performance.now()),
    };
  }
}
