// Runs in the Nest 11 app, once Terminus 11 is installed.
const assert = require('node:assert/strict');
const { TerminusModule, HealthCheckService } = require('@nestjs/terminus');
const { Test } = require('@nestjs/testing');
const { EventBus, EventBusHealthIndicator, PushWorker, SocleEventBusModule } = require('socle-eventbus');

class Billing {
  charge() {}
}
PushWorker('orders.*', { name: 'billing' })(Billing.prototype, 'charge');

async function main() {
  const app = await Test.createTestingModule({
    imports: [TerminusModule.forRoot({ logger: false }), SocleEventBusModule.forRoot({ logger: false })],
    providers: [Billing],
  }).compile();
  await app.init();
  const indicator = app.get(EventBusHealthIndicator);
  const probe = () => app.get(HealthCheckService).check([() => indicator.isHealthy('bus')]);

  assert.equal((await probe()).info.bus.status, 'up');

  // Terminus 11 knows no "degraded", and must still show the problem.
  app.get(EventBus).pauseWorker('billing');
  const { status, info } = await probe();
  assert.deepEqual([status, info.bus.problems[0].kind], ['ok', 'paused']);

  await app.get(EventBus).stop();
  await assert.rejects(
    probe,
    (error) => error.getStatus() === 503 && error.getResponse().error.bus.status === 'down',
  );
  await app.close();
}
main();
