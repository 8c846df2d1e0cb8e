import { adminRules, type AdminModuleOptions } from '../admin/index.js';
import * as rule from '../core/config/rules.js';
import { observabilityRules, type ObservabilityModuleOptions } from '../observability/index.js';
import { eventBusRules, type EventBusOptions } from '../options.js';

export interface EventBusModuleOptions
  extends EventBusOptions, ObservabilityModuleOptions, AdminModuleOptions {
  /** Applies the app's global guards, interceptors and pipes to workers too. Default: false. */
  globalEnhancers?: boolean;
}

export const moduleOptions = rule.shape<EventBusModuleOptions>({
  ...eventBusRules,
  ...observabilityRules,
  ...adminRules,
  globalEnhancers: rule.boolean,
});
