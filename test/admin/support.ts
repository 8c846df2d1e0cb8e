import { FastifyAdapter } from '@nestjs/platform-fastify';
import { Test } from '@nestjs/testing';
import { EventBus, SocleEventBusModule } from 'socle-eventbus';
import { afterTest, recordingLogger } from '../support/apps.js';

export { worker } from '../observability/http-app.js';

export const TOKEN = 'a-token-for-tests+/=';
export const PLATFORMS = ['express', 'fastify'];

export function fail(message = 'It failed') {
  throw new Error(message);
}

/** A real Nest app on a loopback port, closed after the test. `call` sends the admin token unless told otherwise. */
export async function serve({
  platform = 'express',
  options = {},
  module = undefined,
  imports = [],
  providers = [],
  configure = () => {},
  base = '/admin/eventbus',
  port = 0,
} = {}) {
  const { lines, logger } = recordingLogger();
  const defaults = { service: 'shop', logger, shutdownTimeoutMs: 1_000, admin: { token: TOKEN } };
  const compiled = await Test.createTestingModule({
    imports: [module ?? SocleEventBusModule.forRoot({ ...defaults, ...options }), ...imports],
    providers,
  }).compile();
  const settings = { logger: false, forceCloseConnections: true };
  const app =
    platform === 'fastify'
      ? compiled.createNestApplication(new FastifyAdapter({ forceCloseConnections: true }), settings)
      : compiled.createNestApplication(settings);
  afterTest(() => app.close().catch(() => {}));
  configure(app);
  await app.listen(port, '127.0.0.1');
  const origin = await app.getUrl();

  const call = async (method, path, body, headers = { authorization: `Bearer ${TOKEN}` }) => {
    const response = await fetch(`${origin}${base}/${path}`, {
      method,
      headers: { ...(body !== undefined && { 'content-type': 'application/json' }), ...headers },
      body: typeof body === 'object' ? JSON.stringify(body) : body,
    });
    const text = await response.text();
    const isJson = response.headers.get('content-type')?.includes('json');
    return { status: response.status, headers: response.headers, text, body: isJson && JSON.parse(text) };
  };
  return {
    app,
    bus: app.get(EventBus),
    logs: lines,
    origin,
    url: origin + base,
    call,
    get: (path, headers) => call('GET', path, undefined, headers),
    post: (path, body, headers) => call('POST', path, body, headers),
  };
}
