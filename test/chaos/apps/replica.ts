import { once } from 'node:events';
import { setTimeout as delay } from 'node:timers/promises';
import { Injectable } from '@nestjs/common';
import { PushWorker } from 'socle-eventbus';
import { openJournal } from '../journal.js';
import { startApp, whenCalled } from './app.js';
import { commitOnEnqueue } from './commit-on-enqueue.js';

/** Told to `hold`, it leaves its next event unfinished until the next message, while later ones finish. */
async function main() {
  const settings = await whenCalled();
  const record = openJournal(settings.folder, settings.id);
  if (settings.commitOnEnqueue) commitOnEnqueue();
  let shouldHold = false;
  let calls = settings.seed;
  process.on('message', (message) => (shouldHold = message === 'hold'));

  @Injectable()
  class Orders {
    @PushWorker(`${settings.name}.*`, { group: settings.name, concurrency: 32 })
    async handle({ sequence }, { key }) {
      if (shouldHold) {
        shouldHold = false;
        process.send('holding');
        await once(process, 'message');
      }
      // Uneven work makes events finish out of their order in the log.
      if (++calls % 7 === 0) await delay(calls % 10);
      record('handled', key, sequence);
    }
  }

  await startApp(settings, {}, [Orders]);
  process.send('ready');
}

void main();
