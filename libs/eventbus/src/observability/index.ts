import type { DynamicModule } from '@nestjs/common';
import type { Rules } from '../core/config/rules.js';
import { optionalController } from '../nest/optional-controller.js';
import { EventBusHealthIndicator } from './health/event-bus.health.js';
import { healthRule, healthSettings, type HealthOptions } from './health/health-options.js';
import { EventBusHealthController } from './health/health.controller.js';

export interface ObservabilityModuleOptions {
  /** Serves `/health/live` and `/health/ready`, and sets what counts as unhealthy. Default: no routes. */
  health?: boolean | HealthOptions;
}

export const observabilityRules: Rules<ObservabilityModuleOptions> = { health: healthRule };

class EventBusObservabilityModule {}

/** Called once for each forRoot or forRootAsync. */
export function observabilityModule(): DynamicModule {
  return {
    module: EventBusObservabilityModule,
    global: true,
    controllers: [EventBusHealthController],
    providers: [
      EventBusHealthIndicator,
      optionalController(EventBusHealthController, ({ health }: ObservabilityModuleOptions) => {
        const { routes, path } = healthSettings(health);
        return routes ? path : undefined;
      }),
    ],
    exports: [EventBusHealthIndicator],
  };
}
