// An app that a test kills: its handler never finishes offset 0, and reports the others.
import 'reflect-metadata';
import { NestFactory } from '@nestjs/core';
import { KafkaPushWorker, SocleEventBusModule } from 'socle-eventbus';

const { options, topics, groupId } = JSON.parse(process.argv[2]);

class Legacy extends KafkaPushWorker {
  constructor() {
    super({ topics, groupId, concurrency: 4, startFrom: 'earliest' });
  }

  async processEvent(value) {
    if (value === 0) await new Promise(() => {});
    process.send(value);
  }
}

void NestFactory.createApplicationContext(
  { module: class App {}, imports: [SocleEventBusModule.forRoot(options)], providers: [Legacy] },
  { logger: false },
);
