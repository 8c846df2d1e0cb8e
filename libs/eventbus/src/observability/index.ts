import type { DynamicModule } from '@nestjs/common';
import type { Rules } from '../core/config/rules.js';

export type ObservabilityModuleOptions = Record<never, never>;

export const observabilityRules: Rules<ObservabilityModuleOptions> = {};

/** Called once for each forRoot or forRootAsync. */
export function observabilityModule(): DynamicModule | Promise<DynamicModule> {
  return { module: class ObservabilityModule {} };
}
