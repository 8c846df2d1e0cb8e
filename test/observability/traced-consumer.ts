// A service in a process of its own. It takes the bus's options as JSON, and answers any message with its spans.
import 'reflect-metadata';
import { Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { PushWorker, SocleEventBusModule } from 'socle-eventbus';
import { inSpan, startSdk } from './spans.js';

class Billing {
  @PushWorker('orders.*', { name: 'billing' })
  charge() {
    return inSpan('charge', () => {});
  }
}

@Module({ imports: [SocleEventBusModule.forRoot(JSON.parse(process.argv[2]))], providers: [Billing] })
class Consumer {}

async function main() {
  const { spans } = startSdk();
  const app = await NestFactory.createApplicationContext(Consumer);
  app.enableShutdownHooks();
  process.on('message', () => process.send(spans()));
  process.send('ready');
}

void main();
