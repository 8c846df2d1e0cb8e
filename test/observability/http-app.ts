import { Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { ExpressAdapter } from '@nestjs/platform-express';
import { EventBus, PushWorker, SocleEventBusModule } from 'socle-eventbus';
import { afterTest, recordingLogger } from '../support/apps.js';

/** A provider class with one worker. */
export function worker(name, channels, handler = () => {}, options = {}) {
  class Provider {
    @PushWorker(channels, { name, ...options })
    handle(payload, event, ctx) {
      return handler(payload, event, ctx);
    }
  }
  return Provider;
}

/** Listens on loopback with the given root module until the test ends. */
export async function serveModule(root, { adapter = new ExpressAdapter(), configure = undefined } = {}) {
  const app = await NestFactory.create(root, adapter, { logger: false, abortOnError: false });
  let closed;
  const close = () => (closed ??= app.close());
  afterTest(close);
  configure?.(app);
  await app.listen(0, '127.0.0.1');
  const url = await app.getUrl();
  const get = async (path) => {
    const response = await fetch(url + path, { headers: { connection: 'close' } });
    const isJson = response.headers.get('content-type')?.includes('json');
    const body = await (isJson ? response.json() : response.text());
    return { status: response.status, headers: response.headers, body };
  };
  return { app, bus: app.get(EventBus), url, get, close };
}

/** An HTTP app whose bus gets its options asynchronously. */
export async function serve(options, providers = [], { imports = [], controllers = [], ...http } = {}) {
  const { lines, logger } = recordingLogger();
  const useFactory = async () => ({ logger, shutdownTimeoutMs: 5_000, ...options });
  @Module({ imports: [SocleEventBusModule.forRootAsync({ useFactory }), ...imports], providers, controllers })
  class Root {}
  return { ...(await serveModule(Root, http)), logs: lines };
}
