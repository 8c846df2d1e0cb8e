import type { OnApplicationBootstrap, OnModuleInit } from '@nestjs/common';
import type { BusRuntime, Closeable } from '../core/bus/runtime.js';
import { readVariable } from '../core/config/environment.js';
import * as rule from '../core/config/rules.js';
import { RESOLVED } from '../core/util/async.js';
import { findPeer, requirePeer } from '../core/util/peer.js';
import { healthSettings } from './health/health-options.js';
import { exportToPrometheus } from './metrics/prometheus.js';
import { StatsdExporter } from './metrics/statsd.js';
import type { ObservabilityModuleOptions } from './observability-options.js';
import { hasTracerProvider, TracingInterceptor, type TracingApi } from './tracing/tracing.js';

type Start = () => Closeable;

/**
 * Attaches Prometheus, StatsD and tracing to the bus. The peers load while providers are built, so a
 * missing one fails before anything connects. Nothing is attached until the app is initialised, since
 * an app that fails to build is never closed.
 */
export class Exporters implements OnModuleInit, OnApplicationBootstrap {
  private isTracing = false;

  private constructor(
    private readonly bus: BusRuntime,
    private readonly starts: readonly (Start | undefined)[],
    private readonly tracingApi: TracingApi | undefined,
    private readonly tracesAlways: boolean,
  ) {}

  static async load(bus: BusRuntime, options: ObservabilityModuleOptions): Promise<Exporters> {
    const starts = [await loadPrometheus(bus, options), await loadStatsd(bus, options)];
    const api = await peerFor(
      options.tracing,
      'tracing',
      '@opentelemetry/api',
      () => import('@opentelemetry/api'),
    );
    return new Exporters(bus, starts, api, options.tracing === true);
  }

  onModuleInit(): Promise<void> {
    return this.bus.lifecycle.stopOnFailure(() => {
      for (const start of this.starts) if (start) this.bus.closeAtStop(start());
      this.startTracing();
      return RESOLVED;
    });
  }

  /** Another module may have started the SDK in its own hook. */
  onApplicationBootstrap(): void {
    this.startTracing();
  }

  private startTracing(): void {
    const api = this.tracingApi;
    if (this.isTracing || !api || !(this.tracesAlways || hasTracerProvider(api))) return;
    this.isTracing = true;
    this.bus.intercept(new TracingInterceptor(this.bus, api));
  }
}

async function loadPrometheus(
  bus: BusRuntime,
  options: ObservabilityModuleOptions,
): Promise<Start | undefined> {
  const metrics = options.metrics ?? readVariable(process.env, 'EVENTBUS_METRICS_ENABLED', rule.boolean);
  const given = typeof metrics === 'object' ? metrics : {};
  const registry =
    given.registry ??
    (await peerFor(metrics, 'metrics', 'prom-client', () => import('prom-client')))?.register;
  return registry && (() => exportToPrometheus(bus, healthSettings(options.health), registry, given));
}

async function loadStatsd(bus: BusRuntime, options: ObservabilityModuleOptions): Promise<Start | undefined> {
  const { statsd = false, health } = options;
  const hotShots = await peerFor(statsd, 'statsd', 'hot-shots', () => import('hot-shots'));
  const given = typeof statsd === 'object' ? statsd : {};
  return hotShots && (() => new StatsdExporter(bus, healthSettings(health), hotShots.default, given));
}

/** An option that is on needs its peer, one that is left out takes it if it is there, and one that is off loads nothing. */
async function peerFor<T>(
  setting: boolean | object | undefined,
  option: string,
  name: string,
  load: () => Promise<T>,
): Promise<T | undefined> {
  if (setting === undefined) return findPeer(name, load);
  return setting ? requirePeer(name, `The ${option} option`, load) : undefined;
}
