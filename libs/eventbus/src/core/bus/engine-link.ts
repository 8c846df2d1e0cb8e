import type {
  DeadLetterStore,
  Engine,
  EngineStatus,
  IncomingRecord,
  OutgoingRecord,
} from '../../engines/contract.js';
import type { Codec } from '../codecs/codec.js';
import type { BusSettings } from '../config/bus-options.js';
import { EventBusError, messageOf } from '../errors.js';
import type { BusEvent } from '../event.js';
import { undecodedEvent } from '../feed/undecoded.js';
import { quote, type Log } from '../logger.js';
import { unacknowledged, type Origin } from '../subscribers/delivery.js';
import type { Subscriber } from '../subscribers/subscriber.js';
import { backoffDelay, deferred, ignorable, isThenable, pause, withDeadline } from '../util/async.js';
import { EngineCounts } from './counters.js';

const CLOSE_TIMEOUT_MS = 10_000;
const DECODE_TIMEOUT_MS = 30_000;
const MAX_EARLY_PUBLISHES = 100_000;

export interface EngineDefinition {
  readonly name: string;
  readonly type: string;
  /** Undefined for the memory engine, which moves nothing: the bus hands its events straight to the queues. */
  readonly engine: Engine | undefined;
  readonly codec: Codec;
}

/** One engine as the bus sees it: its connection, its codec and its counters. */
export class EngineLink {
  readonly name: string;
  readonly type: string;
  readonly engine: Engine | undefined;
  readonly codec: Codec;
  readonly isDurable: boolean;
  readonly counts = new EngineCounts();
  readonly origin: Origin = unacknowledged(this);
  /** Resolves when the broker has first answered. */
  readonly connected: Promise<void>;

  private readonly connection = deferred();
  private readonly closing = new AbortController();
  private isConnected = false;
  private failure?: EventBusError;
  /** Publishes made while the first connection is being set up. They go out, in order, when it is. */
  private early: (() => void)[] | undefined = [];

  constructor(
    definition: EngineDefinition,
    private readonly settings: BusSettings,
    private readonly log: Log,
  ) {
    ({ name: this.name, type: this.type, engine: this.engine, codec: this.codec } = definition);
    this.isDurable = this.engine?.capabilities.durable ?? false;
    this.connected = ignorable(this.connection.promise);
  }

  /**
   * Resolves once connected and `readersReady` has, so that no publish gets ahead of a new group.
   * Under `onConnectFailure: 'retry'` it also resolves at the first failure, and goes on trying.
   */
  open(readersReady: () => Promise<unknown>): Promise<void> {
    const stumbled = deferred();
    const opening = this.keepTrying(
      () => this.connectOnce(),
      this.closing.signal,
      (error, willRetry) => {
        this.failure = error as EventBusError;
        this.sendEarly();
        if (willRetry) stumbled.resolve();
      },
    ).then(async () => {
      this.early ??= [];
      this.isConnected = true;
      this.connection.resolve();
      await readersReady().finally(() => this.sendEarly());
    });
    opening.catch(this.connection.reject);
    return Promise.race([opening, stumbled.promise]);
  }

  /** Runs a step of start-up once, or under `onConnectFailure: 'retry'` until it works. */
  async keepTrying(
    step: () => Promise<void>,
    signal: AbortSignal,
    onFailure: (error: unknown, willRetry: boolean) => void,
  ): Promise<void> {
    for (let failures = 1; ; failures++) {
      try {
        return await step();
      } catch (error) {
        const willRetry = this.settings.onConnectFailure === 'retry' && !signal.aborted;
        onFailure(error, willRetry);
        if (!willRetry) throw error;
        this.log.repeated('warn', `connect ${this.name}`, `${messageOf(error)} Trying again.`);
        await pause(backoffDelay(failures), signal);
        if (signal.aborted) throw error;
      }
    }
  }

  publish(event: BusEvent, signal?: AbortSignal): Promise<number | void> {
    const record = this.encode(event);
    const { early } = this;
    if (early === undefined) return this.send(record, signal);
    if (early.length >= MAX_EARLY_PUBLISHES) {
      throw new EventBusError(
        'QUEUE_FULL',
        `Too many publishes are waiting for engine ${quote(this.name)} to connect. Await them.`,
      );
    }
    return new Promise((resolve, reject) => {
      const abort = (): void =>
        reject(
          new EventBusError('ABORTED', 'The publish was aborted before it was sent.', {
            cause: signal?.reason,
          }),
        );
      signal?.addEventListener('abort', abort);
      early.push(() => {
        signal?.removeEventListener('abort', abort);
        if (!signal?.aborted) resolve((async () => this.send(record, signal))());
      });
    });
  }

  encode(event: BusEvent): OutgoingRecord {
    try {
      const { body, headers } = this.codec.encode(event);
      return { id: event.id, channel: event.channel, key: event.key, body, headers };
    } catch (cause) {
      throw new EventBusError(
        'INVALID_PAYLOAD',
        `The event on ${quote(event.channel)} cannot be encoded: ${messageOf(cause)}`,
        { cause },
      );
    }
  }

  decodeFor(subscriber: Subscriber | undefined, record: IncomingRecord): BusEvent | PromiseLike<BusEvent> {
    const native = subscriber?.spec.native;
    try {
      const event = native ? native.decode(record) : this.codec.decode(record);
      if (native)
        return isThenable<BusEvent>(event) ? awaitDecoder(event, subscriber.spec.options.timeoutMs) : event;
      if (typeof (event as Partial<BusEvent> | undefined)?.channel !== 'string')
        throw new Error('the codec gave no event');
      return event;
    } catch (cause) {
      return failDecoding(cause);
    }
  }

  async decodeOrRaw(subscriber: Subscriber | undefined, record: IncomingRecord): Promise<BusEvent> {
    try {
      return await this.decodeFor(subscriber, record);
    } catch {
      return undecodedEvent(record);
    }
  }

  deadLetterStore(): DeadLetterStore {
    this.checkConnected();
    return this.engine!.deadLetters!;
  }

  status(): EngineStatus {
    if (this.closing.signal.aborted) return { connected: false, error: 'The bus has stopped.' };
    if (!this.engine) return { connected: true };
    return this.isConnected ? this.engine.status() : { connected: false, error: this.failure?.message };
  }

  /** It never rejects. */
  async close(): Promise<void> {
    this.closing.abort();
    this.connection.reject(
      new EventBusError('BUS_STOPPED', `The bus stopped before engine ${quote(this.name)} had connected.`),
    );
    this.sendEarly();
    await this.release(`Engine ${quote(this.name)}`, async () => this.engine?.close());
  }

  /** Shutdown must go on whatever a broker does, so a step that fails or hangs is only logged. */
  async release(what: string, close: () => Promise<void>): Promise<void> {
    try {
      await withDeadline(
        close(),
        CLOSE_TIMEOUT_MS,
        () => new Error(`it took more than ${CLOSE_TIMEOUT_MS} ms`),
      );
    } catch (error) {
      this.log.error(`${what} did not close cleanly: ${messageOf(error)}`);
    }
  }

  private send(record: OutgoingRecord, signal?: AbortSignal): Promise<number | void> {
    this.checkConnected();
    return this.engine!.publish(record, signal);
  }

  private sendEarly(): void {
    const { early = [] } = this;
    this.early = undefined;
    for (const send of early) send();
  }

  private checkConnected(): void {
    if (this.closing.signal.aborted)
      throw new EventBusError('BUS_STOPPED', `Engine ${quote(this.name)} has been closed.`);
    if (this.isConnected) return;
    const why = this.failure?.message ?? 'Call start() first, or init() in a Nest app.';
    throw new EventBusError('ENGINE_UNAVAILABLE', `Engine ${quote(this.name)} is not connected yet. ${why}`, {
      cause: this.failure,
    });
  }

  private async connectOnce(): Promise<void> {
    if (!this.engine) return;
    const { connectTimeoutMs } = this.settings;
    const attempt = new AbortController();
    const abort = (): void => attempt.abort();
    this.closing.signal.addEventListener('abort', abort);
    try {
      const late = (): Error => new Error(`no answer within the connectTimeoutMs of ${connectTimeoutMs}`);
      await withDeadline(this.engine.connect(attempt.signal), connectTimeoutMs, late);
    } catch (cause) {
      abort();
      const message = `Engine ${quote(this.name)} (${this.type}) cannot connect: ${messageOf(cause)}`;
      if (cause instanceof EventBusError)
        throw new EventBusError(cause.code, message, { cause: cause.cause });
      throw new EventBusError(
        'ENGINE_UNAVAILABLE',
        `${message}. Check that the broker is up and its address is right.`,
        { cause },
      );
    } finally {
      this.closing.signal.removeEventListener('abort', abort);
    }
  }
}

/** Its whole partition waits for a decoder, so one that hangs must fail. */
function awaitDecoder(event: PromiseLike<BusEvent>, timeoutMs = DECODE_TIMEOUT_MS): Promise<BusEvent> {
  const late = (): Error => new Error(`the decoder did not answer within ${timeoutMs} ms`);
  return withDeadline(event, timeoutMs, late, { keepsAlive: false }).catch(failDecoding);
}

function failDecoding(cause: unknown): never {
  throw new EventBusError('DECODE_FAILED', `The record cannot be decoded: ${messageOf(cause)}`, { cause });
}
