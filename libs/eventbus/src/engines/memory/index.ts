import * as rule from '../../core/config/rules.js';
import type { BuiltInEngine } from '../built-in.js';

/** Memory has no bytes to move and no progress to record, so there is no `Engine`: the bus fills the queues itself. */
export const memoryEngine: BuiltInEngine<object> = {
  options: rule.shape({}),
  addressKeys: [],
  withEnvironment: (options) => options,
  create: () => undefined,
};
