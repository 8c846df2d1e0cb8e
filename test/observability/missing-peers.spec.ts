import { EventBusHealthIndicator } from 'socle-eventbus';
import { compileApp, startApp } from '../support/apps.js';
import { worker } from './http-app.js';

function mockMissing(name) {
  throw Object.assign(new Error(`Cannot find module '${name}'`), { code: 'MODULE_NOT_FOUND' });
}

jest.mock('prom-client', () => mockMissing('prom-client'));
jest.mock('hot-shots', () => mockMissing('hot-shots'));
jest.mock('@opentelemetry/api', () => mockMissing('@opentelemetry/api'));
jest.mock('@nestjs/terminus', () => mockMissing('@nestjs/terminus'));

it('runs, and reports its health, with no optional peer', async () => {
  const { app, bus } = await startApp({ health: true }, [worker('billing', 'orders.*', () => {})]);
  bus.pauseWorker('billing');

  expect(await app.get(EventBusHealthIndicator).isHealthy('bus')).toMatchObject({
    bus: { status: 'up', problems: [{ kind: 'paused' }] },
  });
});

it.each([
  ['metrics', 'prom-client'],
  ['statsd', 'hot-shots'],
  ['tracing', '@opentelemetry/api'],
])('gives the install command when %s is asked for', async (option, peer) => {
  await expect(compileApp({ [option]: true })).rejects.toMatchObject({
    code: 'MISSING_PEER',
    message: `The ${option} option needs ${peer}. Run: npm install ${peer}`,
  });
});
