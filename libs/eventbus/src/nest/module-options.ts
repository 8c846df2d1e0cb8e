import * as rule from '../core/config/rules.js';
import { eventBusRules, type EventBusOptions } from '../options.js';

export interface EventBusModuleOptions extends EventBusOptions {
  /** Applies the app's global guards, interceptors and pipes to workers too. Default: false. */
  globalEnhancers?: boolean;
}

/** The token of the options as the app gave them. */
export const GIVEN_OPTIONS = Symbol('socle-eventbus given options');

/** The token of the checked options. */
export const MODULE_OPTIONS = Symbol('socle-eventbus options');

export const moduleOptions = rule.shape<EventBusModuleOptions>({
  ...eventBusRules,
  globalEnhancers: rule.boolean,
});
