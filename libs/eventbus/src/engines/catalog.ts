import type { EngineDefinition } from '../core/bus/engine-link.js';
import type { BusParts } from '../core/bus/runtime.js';
import { createCodec } from '../core/codecs/catalog.js';
import type { BusSettings } from '../core/config/bus-options.js';
import { readVariable, type Environment } from '../core/config/environment.js';
import * as rule from '../core/config/rules.js';
import { EventBusError } from '../core/errors.js';
import { quote, type Log } from '../core/logger.js';
import { isThenable, noop } from '../core/util/async.js';
import type { EngineEntry, EventBusOptions } from '../options.js';
import type { BuiltInEngine } from './built-in.js';
import type { Engine, EngineContext } from './contract.js';
import { kafkaEngine } from './kafka/index.js';
import { kinesisEngine } from './kinesis/index.js';
import { memoryEngine } from './memory/index.js';
import { createRedisDedupeStore, redisEngine, redisStreamsEngine } from './redis/index.js';
import { withRedisEnvironment, type RedisConnectionOptions } from './redis/options.js';

type Section = 'redis' | 'kafka' | 'kinesis';
type AnyBuiltIn = Omit<BuiltInEngine<object>, 'addressKeys'> & { addressKeys: readonly string[] };

/** Each built-in type, and the module option that configures it. */
const BUILT_IN = new Map<string, { engine: AnyBuiltIn; section?: Section }>([
  ['memory', { engine: memoryEngine }],
  ['redis', { engine: redisEngine, section: 'redis' }],
  ['redis-streams', { engine: redisStreamsEngine, section: 'redis' }],
  ['kafka', { engine: kafkaEngine, section: 'kafka' }],
  ['kinesis', { engine: kinesisEngine, section: 'kinesis' }],
]);

/** Makes the engines that the options ask for, and refuses a set-up that does not add up. */
export class EngineCatalog {
  private readonly types: string[];

  constructor(
    private readonly options: EventBusOptions,
    private readonly settings: BusSettings,
    private readonly log: Log,
    private readonly env: Environment,
  ) {
    const custom = Object.keys(options.engineTypes ?? {});
    const taken = custom.find((type) => BUILT_IN.has(type) || type === 'in_memory');
    if (taken)
      throw new EventBusError(
        'INVALID_OPTION',
        `engineTypes[${quote(taken)}] is a built-in type. Choose another name.`,
      );
    this.types = [...BUILT_IN.keys(), ...custom];
  }

  parts(): BusParts {
    const { options, settings, log } = this;
    const engines = this.entries().map(([entry, path]) => this.define(entry, path));
    const names = engines.map(({ name }) => name);
    const twin = names.find((name, index) => names.indexOf(name) !== index);
    if (twin)
      throw new EventBusError(
        'INVALID_OPTION',
        `Two engines are named ${quote(twin)}. Give each its own name.`,
      );
    const { routing = [] } = options;
    routing.forEach(({ engine, topics, tenants }, index) => {
      if (!names.includes(engine))
        throw rule.invalidOption(`routing[${index}].engine`, engine, `one of ${names.map(quote).join(', ')}`);
      if (!topics && !tenants)
        throw new EventBusError('INVALID_OPTION', `routing[${index}] needs topics, tenants or both.`);
    });
    return {
      settings,
      log,
      engines,
      routing,
      engineTypes: this.types,
      createSideEngine: (type) =>
        this.define({ name: names.includes(type) ? `${type}-workers` : type, type }, type),
      createRedisDedupeStore: () => createRedisDedupeStore(this.completeRedis({})),
    };
  }

  /** For a store in Redis: without an address of its own, it is in the module's Redis. */
  private readonly completeRedis = <T extends RedisConnectionOptions>(own: T): T => {
    const hasAddress = redisEngine.addressKeys.some((key) => key in own);
    return withRedisEnvironment(hasAddress ? own : { ...this.options.redis, ...own }, this.env);
  };

  private readonly typeRule: rule.Rule<string> = (value, path) => {
    const type = rule.oneOf(['in_memory', ...this.types])(value, path);
    return type === 'in_memory' ? 'memory' : type;
  };

  private entries(): [EngineEntry, string][] {
    const { engines, mode } = this.options;
    if (engines && mode !== undefined)
      throw new EventBusError('INVALID_OPTION', 'Both mode and engines are given. Keep one of them.');
    if (engines) {
      return engines.map((entry, index) => [
        { ...entry, type: this.typeRule(entry.type, `engines[${index}].type`) },
        `engines[${index}].config`,
      ]);
    }
    const type =
      (mode === undefined
        ? readVariable(this.env, 'EVENTBUS_MODE', this.typeRule)
        : this.typeRule(mode, 'mode')) ?? 'memory';
    return [[{ name: type, type }, BUILT_IN.get(type)?.section ?? type]];
  }

  private define(
    { name, type, config = {}, codec: choice = this.options.codec }: EngineEntry,
    path: string,
  ): EngineDefinition {
    const codec = createCodec(choice);
    // A bus that is switched off must start without the settings of a broker that it will not use.
    const engine = this.settings.enabled ? this.create(type, config, this.contextOf(name, path)) : undefined;
    if (codec.needsHeaders && engine && !engine.capabilities.headers) {
      throw new EventBusError(
        'UNSUPPORTED',
        `The codec of engine ${quote(name)} needs headers, which ${type} does not carry. Choose another codec.`,
      );
    }
    return { name, type, engine, codec };
  }

  private create(type: string, config: object, context: EngineContext): Engine | undefined {
    const builtIn = BUILT_IN.get(type);
    if (!builtIn)
      return checkCustom(
        this.options.engineTypes![type]!({ ...config }, context),
        `engineTypes[${quote(type)}]`,
      );
    const { engine, section } = builtIn;
    const own = engine.options(config, context.configPath);
    // Inheriting here would send one broker's password to another.
    const options = engine.addressKeys.some((key) => key in own)
      ? own
      : engine.withEnvironment({ ...(section && this.options[section]), ...own }, this.env);
    return engine.create(engine.withRedis?.(options, this.completeRedis) ?? options, context);
  }

  private contextOf(name: string, configPath: string): EngineContext {
    const { source: service, connectTimeoutMs } = this.settings;
    return { name, configPath, service, connectTimeoutMs, logger: this.log };
  }
}

function checkCustom(engine: Engine, path: string): Engine {
  if (isThenable(engine)) {
    // Nobody else will look at it, and its rejection would end the process.
    engine.then(noop, noop);
    const message = `${path} returned a promise. Return the engine at once, and do what takes time in its connect.`;
    throw new EventBusError('INVALID_OPTION', message);
  }
  rule.implementing<Engine>(
    'connect',
    'publish',
    'subscribe',
    'status',
    'close',
  )(engine, `The result of ${path}`);
  rule.object(engine.capabilities, `The capabilities of ${path}`);
  if (engine.capabilities.durable) {
    rule.implementing<NonNullable<Engine['deadLetters']>>(
      'add',
      'scan',
      'get',
      'remove',
    )(engine.deadLetters, `The deadLetters of the durable ${path}`);
  }
  return engine;
}
