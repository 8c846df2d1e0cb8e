import type { Environment } from '../core/config/environment.js';
import type { Rule } from '../core/config/rules.js';
import type { Engine, EngineContext } from './contract.js';
import type { RedisConnectionOptions } from './redis/options.js';

/** How the engines that ship with the package are configured and made. */
export interface BuiltInEngine<Options extends object> {
  /** Checks the options. It requires none of them, since the environment may fill them in. */
  readonly options: Rule<Options>;
  /** An entry of `engines` that gives one of these names its own broker, and inherits nothing from the module's. */
  readonly addressKeys: readonly (keyof Options & string)[];
  /** Fills in what the code leaves out. */
  withEnvironment(options: Options, env: Environment): Options;
  /** For an engine that may keep a store in Redis. `complete` fills in that connection, whichever broker the engine names. */
  withRedis?(options: Options, complete: <T extends RedisConnectionOptions>(own: T) => T): Options;
  /** Throws if a required option is missing. It opens nothing. Undefined stands for the memory engine. */
  create(options: Options, context: EngineContext): Engine | undefined;
}
