import { channels as channelsRule, workerOverrides, type WorkerOptions } from '../config/worker-options.js';
import { EventBusError } from '../errors.js';
import { Feed } from '../feed/feed.js';
import { quote } from '../logger.js';
import { Pattern } from '../pattern.js';
import type { NativeSource, Subscriber, SubscriberSpec } from '../subscribers/subscriber.js';
import type { Handler } from '../worker/handler.js';
import type { WorkerHooks } from '../worker/hooks.js';
import { Worker } from '../worker/worker.js';
import { checkCapabilities } from './capability-check.js';
import { Groups } from './groups.js';
import type { BusRuntime } from './runtime.js';

/** A worker as its author declared it, before the module's defaults and overrides. */
export interface WorkerDeclaration {
  readonly name: string;
  /** Where it was declared, such as `Billing.charge`, for error messages. */
  readonly site: string;
  readonly channels?: unknown;
  readonly native?: NativeSource;
  /** Already checked. */
  readonly options: WorkerOptions;
  readonly handler: Handler;
  readonly hooks?: WorkerHooks;
}

const DEFAULT_PRIORITY = 200;

export function priorityOf(subscriber: Subscriber): number {
  return subscriber.spec.options.priority ?? DEFAULT_PRIORITY;
}

/** Knows the subscribers, and connects each to the engines that can carry its patterns. */
export class Registry {
  readonly groups: Groups;
  private readonly byName = new Map<string, Subscriber>();
  /** Unsubscribed, but still finishing what they had accepted. */
  private readonly leaving = new Set<Subscriber>();
  private readonly topicUse = new Map<string, number>();
  private ordered?: Subscriber[];
  private lastId = 0;

  constructor(private readonly bus: BusRuntime) {
    this.groups = new Groups(bus);
  }

  nextId(): string {
    return `sub-${++this.lastId}`;
  }

  /** By priority, then by age. */
  all(): readonly Subscriber[] {
    return (this.ordered ??= [...this.byName.values()].sort((a, b) => priorityOf(a) - priorityOf(b)));
  }

  /** All that may still have work. */
  withLeaving(): readonly Subscriber[] {
    return this.leaving.size === 0 ? this.all() : [...this.all(), ...this.leaving];
  }

  /** The declared workers, as opposed to subscriptions with a callback. */
  workers(): Worker[] {
    return this.all().filter((each): each is Worker => each.spec.kind === 'worker');
  }

  named(name: string): Subscriber | undefined {
    return this.byName.get(name);
  }

  /** The patterns that have a subscriber. */
  topics(): string[] {
    return [...this.topicUse.keys()];
  }

  listeningTo(channel: string): Subscriber[] {
    return this.all().filter((subscriber) => subscriber.isEnabled && subscriber.matches(channel));
  }

  addWorker({ name, site, channels, native, options, handler, hooks }: WorkerDeclaration): Worker {
    const { workers = {}, workerDefaults } = this.bus.settings;
    const configured = Object.hasOwn(workers, name) ? workers[name] : {};
    const { channels: configuredChannels, ...overrides } = workerOverrides(
      configured,
      `${site}: workers[${quote(name)}]`,
    );
    if (native && configuredChannels) {
      throw new EventBusError(
        'INVALID_OPTION',
        `${site} reads topics, so workers[${quote(name)}].channels does not apply to it.`,
      );
    }
    const texts = native ? [] : channelsRule(configuredChannels ?? channels, `The channels of ${site}`);
    const spec: SubscriberSpec = {
      id: this.nextId(),
      name,
      kind: 'worker',
      patterns: texts.map((text) => Pattern.parse(text)),
      options: { ...workerDefaults, ...options, ...overrides },
      native,
    };
    return this.add(new Worker(spec, this.bus, handler, hooks));
  }

  add<S extends Subscriber>(subscriber: S): S {
    const { spec, name } = subscriber;
    const { enabled, consume } = this.bus.settings;
    this.checkAdmissible(subscriber);
    this.checkGroup(subscriber, spec.options.group, this.groupOf(subscriber));
    const links = spec.native
      ? [spec.native.link]
      : [
          ...new Set(
            spec.patterns.flatMap((pattern) => [...this.bus.router.enginesFor(pattern, spec.tenant)]),
          ),
        ];
    subscriber.links = links;
    subscriber.isEnabled =
      enabled && (consume || (spec.kind !== 'worker' && spec.options.group === undefined));
    if (subscriber.isEnabled) {
      for (const link of links) checkCapabilities(spec, link);
      const brokers = links
        .filter((link) => link.engine)
        .map((link) => [link, this.groups.nameFor(spec, link)] as const);
      for (const [link, group] of brokers.filter(([, each]) => each !== undefined)) {
        const members = this.all().filter(({ feeds }) =>
          feeds.some((feed) => feed.link === link && feed.group === group),
        );
        this.checkGroup(subscriber, group, members);
      }
      for (const [link, group] of brokers) subscriber.feeds.push(new Feed(subscriber, link, group, this.bus));
    }
    this.byName.set(name, subscriber);
    this.changed(subscriber, +1);
    if (this.bus.isDispatching && subscriber instanceof Worker) subscriber.start();
    return subscriber;
  }

  /** It gets no new event, and still finishes those that it has accepted. */
  remove(subscriber: Subscriber): void {
    if (this.byName.get(subscriber.name) !== subscriber) return;
    this.byName.delete(subscriber.name);
    this.leaving.add(subscriber);
    this.changed(subscriber, -1);
    for (const feed of subscriber.feeds) feed.seal();
    const leave = async (): Promise<void> => {
      if (!subscriber.isQuiet) await this.bus.quiet.until(() => subscriber.isQuiet);
      subscriber.close();
      await Promise.all(subscriber.feeds.map((feed) => feed.close()));
      this.leaving.delete(subscriber);
    };
    void leave();
  }

  private checkAdmissible({ name }: Subscriber): void {
    if (this.bus.isShuttingDown) {
      const [code, state] =
        this.bus.state === 'stopped'
          ? (['BUS_STOPPED', 'has stopped'] as const)
          : (['BUS_DRAINED', 'is shutting down'] as const);
      throw new EventBusError(code, `Cannot subscribe: the bus ${state}.`);
    }
    if (this.byName.has(name)) {
      throw new EventBusError(
        'DUPLICATE_WORKER',
        `Two workers are named ${quote(name)}. Give one of them another name option.`,
      );
    }
  }

  /** Each member acknowledges what it skips, so members that differ would lose each other's events. */
  private checkGroup(
    { name, spec }: Subscriber,
    group: string | undefined,
    members: readonly Subscriber[],
  ): void {
    const channelsOf = (each: SubscriberSpec): string => labelsOf(each).sort().join();
    const rival = members.find(
      (member) => !member.spec.native && channelsOf(member.spec) !== channelsOf(spec),
    );
    if (!rival || spec.native) return;
    const message = `${quote(name)} and ${quote(rival.name)} share the group ${quote(group!)} but listen to different channels. Give each its own group.`;
    throw new EventBusError('DUPLICATE_WORKER', message);
  }

  private groupOf({ spec: { options, tenant } }: Subscriber): Subscriber[] {
    if (options.group === undefined || options.broadcast) return [];
    return this.all().filter(
      ({ spec }) =>
        spec.options.group === options.group &&
        spec.tenant === tenant &&
        !spec.options.broadcast &&
        !spec.native,
    );
  }

  private changed(subscriber: Subscriber, change: 1 | -1): void {
    const { spec, name } = subscriber;
    this.ordered = undefined;
    this.bus.routes.clear();
    const members = this.groupOf(subscriber);
    for (const member of members) member.peers = members.length > 1 ? members : undefined;
    if (!subscriber.isEnabled) return;
    const topics = labelsOf(spec);
    for (const topic of topics) {
      const before = this.topicUse.get(topic) ?? 0;
      if (before + change > 0) this.topicUse.set(topic, before + change);
      else this.topicUse.delete(topic);
      if (before === 0 || before + change === 0)
        this.bus.notifier.emit(change > 0 ? 'topic.created' : 'topic.deleted', { topic });
    }
    this.bus.notifier.emit(change > 0 ? 'subscription.created' : 'subscription.removed', {
      subscriptionId: spec.id,
      subscriber: name,
      topics,
    });
  }
}

/** What a subscriber listens to: its patterns, or the topics of a native source. */
export function labelsOf({ patterns, native }: SubscriberSpec): string[] {
  return native ? [...native.labels] : patterns.map(({ text }) => text);
}
