import 'reflect-metadata';
import { once } from 'node:events';
import { ConsoleLogger, Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { SocleEventBusModule } from 'socle-eventbus';

/** A process loads its code ahead of need, and then waits here for the run's settings. */
export async function whenCalled() {
  const [settings] = await once(process, 'message');
  return settings;
}

export async function startApp({ targetFile, address, name }, options, providers = []) {
  const { busOptions } = await import(targetFile);
  const bus = SocleEventBusModule.forRoot({ ...busOptions(address, name), service: name, ...options });

  @Module({ imports: [bus], providers })
  class AppModule {}

  const logger = new ConsoleLogger({ colors: false });
  const app = await NestFactory.createApplicationContext(AppModule, { logger });
  return app.enableShutdownHooks();
}
