import { Test } from '@nestjs/testing';
import { EventBus, SocleEventBusModule } from 'socle-eventbus';
import { EventBusTestKit } from 'socle-eventbus/testing';
import { afterTest } from '../support/apps.js';

/** A started app under a kit. `bus` is the module's options, or the module itself. */
export async function startKit(bus = {}, providers = [], kitOptions = undefined) {
  const kit = new EventBusTestKit(kitOptions);
  const imports = ['module' in bus ? bus : SocleEventBusModule.forRoot({ logger: false, ...bus })];
  const app = await kit.install(Test.createTestingModule({ imports, providers })).compile();
  afterTest(() => app.close().catch(() => {}));
  await app.init();
  return { kit, app, bus: app.get(EventBus) };
}

export function setEnvironment(variables) {
  const before = { ...process.env };
  Object.assign(process.env, variables);
  afterTest(() => void (process.env = before));
}
