import * as rule from '../../core/config/rules.js';
import { EventBusError } from '../../core/errors.js';
import type { BuiltInEngine } from '../built-in.js';

export type KafkaOptions = Record<string, unknown>;
export const kafkaEngine: BuiltInEngine<KafkaOptions> = {
  options: rule.object,
  addressKeys: [],
  withEnvironment: (options) => options,
  create() {
    throw new EventBusError('UNSUPPORTED', 'This engine is not built yet.');
  },
};
