import { randomUUID } from 'node:crypto';
import { describeError, messageOf } from '../errors.js';
import type { BusEvent } from '../event.js';
import { isThenable } from '../util/async.js';
import type { EngineLink } from './engine-link.js';
import type { Interceptor } from './interceptor.js';
import type { BusRuntime } from './runtime.js';

type MessageKind = 'published' | 'received' | 'failed' | 'overflow';

type Kind =
  | `message.${MessageKind}`
  | `topic.${'created' | 'deleted'}`
  | `subscription.${'created' | 'removed'}`
  | `bus.${'started' | 'stopped'}`
  | 'config.loaded';

/** Something that the bus did, as a CloudEvent. It never holds a payload or a secret. */
export interface BusNotification {
  readonly specversion: '1.0';
  readonly id: string;
  readonly source: string;
  readonly type: `socle.eventbus.${Kind}`;
  readonly time: string;
  readonly datacontenttype: 'application/json';
  readonly data: Readonly<Record<string, unknown>>;
}

export type BusObserver = (notification: BusNotification) => unknown;

/** Tells observers what happens. Its interceptor is installed only while there is one. */
export class Notifier {
  private readonly observers = new Set<{ notify: BusObserver }>();
  private removeInterceptor?: () => void;
  /** An observer that publishes would otherwise be told of that publish, without end. */
  private isNotifying = false;

  constructor(private readonly bus: BusRuntime) {}

  observe(notify: BusObserver): () => void {
    const observer = { notify };
    this.observers.add(observer);
    this.removeInterceptor ??= this.bus.intercept(this.interceptor);
    return () => {
      this.observers.delete(observer);
      if (this.observers.size > 0) return;
      this.removeInterceptor?.();
      this.removeInterceptor = undefined;
    };
  }

  message(kind: MessageKind, { id, channel, tenant }: BusEvent, link: EngineLink, more?: object): void {
    if (this.observers.size === 0) return;
    this.emit(`message.${kind}`, {
      eventId: id,
      channel,
      engine: link.name,
      ...(tenant && { tenant }),
      ...more,
    });
  }

  emit(kind: Kind, data: BusNotification['data']): void {
    if (this.observers.size === 0 || this.isNotifying) return;
    const notification: BusNotification = {
      specversion: '1.0',
      id: randomUUID(),
      source: encodeURI(this.bus.settings.source),
      type: `socle.eventbus.${kind}`,
      time: new Date().toISOString(),
      datacontenttype: 'application/json',
      data,
    };
    this.isNotifying = true;
    for (const { notify } of this.observers) {
      try {
        const result = notify(notification);
        if (isThenable(result)) result.then(undefined, this.reportFailure);
      } catch (error) {
        this.reportFailure(error);
      }
    }
    this.isNotifying = false;
  }

  private readonly reportFailure = (error: unknown): void => {
    this.bus.log.repeated('error', 'observer', `An observer failed: ${messageOf(error)}`);
  };

  private readonly interceptor: Interceptor = {
    handle: (subscriber, deliveries, next) => {
      const processingStarted = new Date().toISOString();
      const report = (kind: MessageKind, more?: object): void => {
        const times = { processingStarted, processingCompleted: new Date().toISOString() };
        for (const { event, origin, attempts } of deliveries) {
          this.message(kind, event, origin.link, {
            subscriber: subscriber.name,
            attempt: attempts,
            ...times,
            ...more,
          });
        }
      };
      const fail = (error: unknown): never => {
        report('failed', { error: describeError(error).message });
        throw error;
      };
      try {
        const completion = next();
        if (completion) return completion.then(() => report('received'), fail);
      } catch (error) {
        fail(error);
      }
      report('received');
      return undefined;
    },
  };
}
