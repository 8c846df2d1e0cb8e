import { readFileSync } from 'node:fs';
import type { Codec } from './core/codecs/codec.js';
import { codecRule, type CodecName } from './core/codecs/catalog.js';
import { CORE_DEFAULTS, coreRules, type BusSettings, type CoreOptions } from './core/config/bus-options.js';
import { withVariables, type Environment } from './core/config/environment.js';
import * as rule from './core/config/rules.js';
import { channels } from './core/config/worker-options.js';
import { parseJson } from './core/codecs/json-payload.js';
import type { EngineFactory } from './engines/contract.js';
import { kafkaEngine, type KafkaOptions } from './engines/kafka/index.js';
import { kinesisEngine, type KinesisOptions } from './engines/kinesis/index.js';
import { redisEngine, type RedisOptions } from './engines/redis/index.js';
import type { RoutingRule } from './engines/router.js';

export type EngineMode = 'in_memory' | 'memory' | 'redis' | 'redis-streams' | 'kafka' | 'kinesis';

/** One of several engines. A `config` with no address of its own adds to the module's option for its type. */
export type EngineEntry = { name: string; codec?: CodecName | Codec } & (
  | { type: 'memory' | 'in_memory'; config?: Record<string, never> }
  | { type: 'redis' | 'redis-streams'; config?: RedisOptions }
  | { type: 'kafka'; config?: KafkaOptions }
  | { type: 'kinesis'; config?: KinesisOptions }
  | { type: string & {}; config?: object }
);

export interface EventBusOptions extends CoreOptions {
  /** The engine, when there is one: a built-in type, or a key of `engineTypes`. Default: `in_memory`. */
  mode?: EngineMode | (string & {});
  /** Several engines, in place of `mode`. */
  engines?: readonly EngineEntry[];
  /** The first matching rule wins, else the first engine. */
  routing?: readonly RoutingRule[];
  /** Engine types of your own, by name. */
  engineTypes?: Readonly<Record<string, EngineFactory>>;
  /** The format on the wire, for engines that name none. Default: `socle`. */
  codec?: CodecName | Codec;
  redis?: RedisOptions;
  /** Also the connection of every `KafkaPushWorker`, in any mode. */
  kafka?: KafkaOptions;
  kinesis?: KinesisOptions;
}

export const eventBusRules: rule.Rules<EventBusOptions> = {
  ...coreRules,
  mode: rule.name,
  engines: rule.list(
    rule.shape<{ name: string; type: string; config?: object; codec?: CodecName | Codec }>(
      { name: rule.name, type: rule.name, config: rule.object, codec: codecRule },
      { required: ['name', 'type'] },
    ),
  ),
  routing: rule.list(
    rule.shape<RoutingRule>(
      { topics: channels, tenants: rule.list(rule.name), engine: rule.name },
      { required: ['engine'] },
    ),
    0,
  ),
  engineTypes: rule.dictionary(rule.func<EngineFactory>()),
  codec: codecRule,
  redis: redisEngine.options,
  kafka: kafkaEngine.options,
  kinesis: kinesisEngine.options,
};

/** Completes checked options from the environment and the defaults. */
export function settingsOf(options: EventBusOptions, env: Environment): BusSettings {
  const filled = withVariables<CoreOptions>(options, env, {
    enabled: ['EVENTBUS_ENABLED', coreRules.enabled],
    service: ['EVENTBUS_SERVICE', coreRules.service],
    consume: ['EVENTBUS_CONSUME', coreRules.consume],
    queueCapacity: ['EVENTBUS_QUEUE_CAPACITY', coreRules.queueCapacity],
    overflow: ['EVENTBUS_OVERFLOW', coreRules.overflow],
    offerTimeoutMs: ['EVENTBUS_OFFER_TIMEOUT', coreRules.offerTimeoutMs],
    eventTtlMs: ['EVENTBUS_EVENT_TTL', coreRules.eventTtlMs],
    rotateSubscribers: ['EVENTBUS_ROTATE_SUBSCRIBERS', coreRules.rotateSubscribers],
  });
  return { ...CORE_DEFAULTS, ...filled, source: filled.service ?? packageName() };
}

function packageName(): string {
  try {
    return rule.name(rule.object(parseJson(readFileSync('package.json')), '').name, '');
  } catch {
    return 'app';
  }
}
