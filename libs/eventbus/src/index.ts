// The public surface. Whatever is exported here is kept working in later releases.

export { createEventBus } from './create-event-bus.js';
export type { EngineEntry, EngineMode, EventBusOptions } from './options.js';

export type { DropReason } from './core/bus/counters.js';
export type { DrainReport } from './core/bus/drain.js';
export type { HistoryQuery } from './core/bus/history.js';
export type { BusNotification, BusObserver } from './core/bus/notifier.js';
export type { PublishOptions } from './core/bus/publish-options.js';
export type { PublishResult } from './core/bus/publisher.js';
export type {
  BusStats,
  ChannelStats,
  EngineStats,
  SubscriptionStats,
  WorkerState,
  WorkerStats,
} from './core/bus/stats.js';
export type { Channel, EventMap, EventOf, PayloadOf } from './core/channel-types.js';
export type { CodecName } from './core/codecs/catalog.js';
export type { Codec, EncodedEvent } from './core/codecs/codec.js';
export type { HistoryOptions, PublishFilter } from './core/config/bus-options.js';
export type {
  BatchOptions,
  DedupeOptions,
  DedupeStore,
  Ordering,
  OverflowPolicy,
  QueueOptions,
  RateLimitOptions,
  RetryOptions,
  StartFrom,
  WorkerDefaults,
  WorkerOptions,
  WorkerOverrides,
} from './core/config/worker-options.js';
export type {
  DeadLetter,
  DeadLetterFilter,
  DeadLetterReason,
  DeadLetters,
} from './core/dead-letters/dead-letter.js';
export { EventBusError, NonRetryableError, type ErrorInfo, type EventBusErrorCode } from './core/errors.js';
export { EventBus } from './core/event-bus.js';
export { BusEvent } from './core/event.js';
export type { FeedStatus } from './core/feed/feed.js';
export { topicPrefixFilter } from './core/filters.js';
export type { BusLogger } from './core/logger.js';
export type { TenantBus } from './core/scoped-bus.js';
export type {
  EventHandler,
  PullSubscription,
  SubscribeOptions,
  Subscription,
} from './core/subscribers/subscription.js';
export type { WorkerContext } from './core/worker/context.js';
export type { StandardSchema } from './core/worker/schema.js';

export type {
  ChannelPattern,
  Claim,
  DeadLetterStore,
  Engine,
  EngineCapabilities,
  EngineContext,
  EngineFactory,
  EngineStatus,
  IncomingRecord,
  OutgoingRecord,
  Reader,
  ReaderStatus,
  ReadRequest,
  RecordHeaders,
  Sink,
  StoredDeadLetter,
} from './engines/contract.js';
export type { KafkaOptions } from './engines/kafka/index.js';
export type { KinesisOptions } from './engines/kinesis/index.js';
export type { RedisOptions } from './engines/redis/index.js';
export type { RoutingRule } from './engines/router.js';

export {
  AbstractPushWorker,
  SimplePushWorker,
  type PushWorkerConfig,
  type PushWorkerStats,
} from './nest/abstract-push-worker.js';
export { EVENT_BUS_CONTEXT_TYPE } from './nest/enhancers.js';
export { SocleEventBusModule } from './nest/event-bus.module.js';
export type { EventBusModuleOptions } from './nest/module-options.js';
export { PushWorker } from './nest/push-worker.decorator.js';
export type { PushWorkerOptions } from './nest/push-worker.options.js';

export * from './admin/public.js';
export * from './engines/kinesis/public.js';
export * from './nest/kafka/public.js';
export * from './observability/public.js';
