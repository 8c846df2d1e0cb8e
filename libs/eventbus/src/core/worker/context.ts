import type { PublishOptions } from '../bus/publish-options.js';
import type { BusRuntime } from '../bus/runtime.js';
import type { Channel, PayloadOf } from '../channel-types.js';
import { isObject } from '../config/rules.js';
import type { BusEvent } from '../event.js';

/** The third argument of a handler. */
export interface WorkerContext {
  /** Counts from 1. */
  readonly attempt: number;
  /** Aborts when the attempt times out, or the drain passes its deadline. */
  readonly signal: AbortSignal;
  /**
   * Publishes with this worker as the source, and carries on the event's tenant, `correlationId` and
   * `causationId`. It waits for room at most `offerTimeoutMs`, so workers cannot deadlock each other.
   */
  readonly publish: <C extends Channel>(
    channel: C,
    payload: PayloadOf<C>,
    options?: PublishOptions,
  ) => Promise<void>;
}

/** Most handlers use neither `signal` nor `publish`, so both are made on first use. */
export class AttemptContext implements WorkerContext {
  private controller: AbortController | undefined = undefined;

  constructor(
    private readonly bus: BusRuntime,
    private readonly worker: string,
    readonly attempt: number,
    private readonly cause: BusEvent | readonly BusEvent[],
  ) {}

  get signal(): AbortSignal {
    return (this.controller ??= new AbortController()).signal;
  }

  get isAborted(): boolean {
    return this.controller?.signal.aborted === true;
  }

  get publish(): WorkerContext['publish'] {
    return (channel, payload, options) =>
      this.bus.publisher.publish(channel, payload, this.inherit(options), false);
  }

  abort(reason: unknown): void {
    (this.controller ??= new AbortController()).abort(reason);
  }

  /** Logging a context must not print the bus, whose settings hold secrets. */
  toJSON(): object {
    return { worker: this.worker, attempt: this.attempt };
  }

  [Symbol.for('nodejs.util.inspect.custom')](): object {
    return this.toJSON();
  }

  private inherit(options: PublishOptions = {}): PublishOptions {
    // Malformed options go on as they are, for `publish` to refuse.
    if (![options, options?.metadata ?? {}].every(isObject)) return options;
    const events = [this.cause].flat();
    const first = events[0]!;
    const ids = events.length === 1 && {
      correlationId: first.metadata.correlationId ?? first.id,
      causationId: first.id,
    };
    const tenant = events.every((event) => event.tenant === first.tenant) ? first.tenant : undefined;
    return {
      ...options,
      source: options.source ?? this.worker,
      tenant: options.tenant ?? tenant,
      metadata: { ...ids, ...options.metadata },
    };
  }
}
