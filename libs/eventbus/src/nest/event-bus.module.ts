import { ConfigurableModuleBuilder, Logger, Module, type DynamicModule } from '@nestjs/common';
import { adminModule } from '../admin/index.js';
import { BusRuntime } from '../core/bus/runtime.js';
import { EventBus } from '../core/event-bus.js';
import { createRuntime } from '../create-event-bus.js';
import { observabilityModule } from '../observability/index.js';
import { InnerLifecycleModule, OuterLifecycleModule } from './lifecycle.modules.js';
import { moduleOptions, type EventBusModuleOptions } from './module-options.js';
import { GIVEN_OPTIONS, MODULE_OPTIONS } from './tokens.js';

const { ConfigurableModuleClass } = new ConfigurableModuleBuilder<EventBusModuleOptions>({
  optionsInjectionToken: GIVEN_OPTIONS,
})
  .setClassMethodName('forRoot')
  .setFactoryMethodName('createEventBusOptions')
  .setExtras({}, (definition) => ({
    ...definition,
    global: true,
    imports: [...(definition.imports ?? []), observabilityModule(), adminModule()],
  }))
  .build();

/** Provides the `EventBus` to the whole app, and runs its workers. Import it once. */
@Module({
  imports: [OuterLifecycleModule, InnerLifecycleModule],
  providers: [
    {
      provide: MODULE_OPTIONS,
      inject: [GIVEN_OPTIONS],
      useFactory: (given: unknown) => moduleOptions(given, ''),
    },
    {
      provide: BusRuntime,
      inject: [MODULE_OPTIONS],
      useFactory: (options: EventBusModuleOptions) => createRuntime(options, new Logger('EventBus')),
    },
    {
      provide: EventBus,
      inject: [BusRuntime],
      useFactory: (runtime: BusRuntime) => {
        // Constructors and factories can publish before any worker has been found.
        runtime.publisher.holdEvents();
        return new EventBus(runtime);
      },
    },
  ],
  exports: [EventBus, BusRuntime, MODULE_OPTIONS],
})
export class SocleEventBusModule extends ConfigurableModuleClass {
  static override forRoot = (options: EventBusModuleOptions = {}): DynamicModule => super.forRoot(options);
}
