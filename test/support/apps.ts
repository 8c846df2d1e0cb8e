import { Test } from '@nestjs/testing';
import { createEventBus, EventBus, SocleEventBusModule } from 'socle-eventbus';

const cleanUps = [];

afterEach(async () => {
  for (const cleanUp of cleanUps.splice(0).reverse()) await cleanUp();
});

/** Runs after the current test, last registered first. */
export function afterTest(cleanUp) {
  cleanUps.push(cleanUp);
}

/** A logger that keeps its lines, as `level: message`. */
export function recordingLogger() {
  const lines = [];
  const at = (level) => (message) => lines.push(`${level}: ${message}`);
  return { lines, logger: { log: at('log'), warn: at('warn'), error: at('error') } };
}

/** A started bus without Nest, stopped after the test. */
export async function startBus(options = {}) {
  const bus = createEventBus({ logger: false, shutdownTimeoutMs: 2_000, ...options });
  afterTest(() => bus.stop());
  await bus.start();
  return bus;
}

/** A real Nest app around the bus, compiled but not initialised. It is closed after the test. */
export async function compileApp(options = {}, providers = [], { imports = [], controllers = [] } = {}) {
  const { lines, logger } = recordingLogger();
  const app = await Test.createTestingModule({
    imports: [SocleEventBusModule.forRoot({ logger, shutdownTimeoutMs: 10_000, ...options }), ...imports],
    providers,
    controllers,
  }).compile();
  // Nest's close() rejects again if init() did.
  afterTest(() => app.close().catch(() => {}));
  return { app, bus: app.get(EventBus), logs: lines };
}

export async function startApp(...args) {
  const compiled = await compileApp(...args);
  await compiled.app.init();
  return compiled;
}
