import type { DynamicModule } from '@nestjs/common';
import type { Rules } from '../core/config/rules.js';

export type AdminModuleOptions = Record<never, never>;

export const adminRules: Rules<AdminModuleOptions> = {};

/** Called once for each forRoot or forRootAsync. */
export function adminModule(): DynamicModule | Promise<DynamicModule> {
  return { module: class AdminModule {} };
}
