import { Controller, Injectable, Module } from '@nestjs/common';
import {
  AbstractPushWorker,
  EventBus,
  PushWorker,
  SimplePushWorker,
  SocleEventBusModule,
} from 'socle-eventbus';
import { compileApp, startApp } from '../support/apps.js';
import { coded } from '../support/errors.js';
import { gate } from '../support/wait.js';

async function publishAll(bus, ...channels) {
  for (const channel of channels) await bus.publish(channel, channel);
  await bus.idle();
}

class Recorder {
  seen = [];

  @PushWorker('a')
  record(payload) {
    this.seen.push(payload);
  }
}

describe('discovery', () => {
  it('makes one worker of stacked decorators, which gets each event once', async () => {
    const seen = [];
    @Controller()
    class Audit {
      @PushWorker(['orders.*', 'orders.>'])
      @PushWorker('*.created', { concurrency: 2 })
      log(payload, event, context) {
        seen.push([payload, event.channel, context.attempt]);
      }
    }
    const { bus } = await startApp({}, [], { controllers: [Audit] });
    await publishAll(bus, 'orders.created', 'users.created', 'users.deleted');
    expect(seen).toEqual([
      ['orders.created', 'orders.created', 1],
      ['users.created', 'users.created', 1],
    ]);
    expect(bus.getWorkerStats()).toMatchObject({ 'Audit.log': { concurrency: 2, handled: 2 } });
  });

  it('makes two workers of decorators that give two names', async () => {
    class Mailer {
      @PushWorker('a', { name: 'urgent', concurrency: 4 })
      @PushWorker('b', { name: 'bulk' })
      send() {}
    }
    const { bus } = await startApp({}, [Mailer]);
    expect(bus.getWorkerStats()).toMatchObject({ urgent: { channels: ['a'] }, bulk: { channels: ['b'] } });
  });

  it.each([
    ['an alias', [Recorder, { provide: 'alias', useExisting: Recorder }]],
    ['a value', [{ provide: Recorder, useValue: new Recorder() }]],
    [
      'a factory',
      [
        { provide: Recorder, useFactory: () => new Recorder() },
        { provide: 'same', inject: [Recorder], useFactory: (same) => same },
      ],
    ],
    ['a subclass', [{ provide: Recorder, useClass: class extends Recorder {} }]],
  ])('delivers once through %s, whatever other values are provided', async (_, providers) => {
    const oddities = [null, 7, 'text', Object.create(null), () => {}].map((useValue, index) => ({
      provide: `odd${index}`,
      useValue,
    }));
    const { app, bus } = await startApp({}, [...providers, ...oddities]);
    await publishAll(bus, 'a');
    expect(app.get(Recorder).seen).toEqual(['a']);
  });

  it('finds a method that another decorator has replaced', async () => {
    const seen = [];
    const Replace = (_target, _key, descriptor) => ({
      ...descriptor,
      value: (payload) => seen.push(payload),
    });
    class Wrapped {
      @Replace
      @PushWorker('a')
      handle() {}
    }
    await publishAll((await startApp({}, [Wrapped])).bus, 'a');
    expect(seen).toEqual(['a']);
  });

  it('keeps two apps in one process apart', async () => {
    const [one, two] = [await startApp({}, [Recorder]), await startApp({}, [Recorder])];
    await publishAll(one.bus, 'a');
    expect([one.app.get(Recorder).seen, two.app.get(Recorder).seen]).toEqual([['a'], []]);
  });
});

describe('a worker that is declared wrongly', () => {
  const workerWith = (...args) => {
    class Billing {
      @PushWorker(...args)
      charge() {}
    }
    return Billing;
  };
  @PushWorker('a')
  class Empty {}
  class Clash {
    @PushWorker('a', { concurrency: 1 })
    @PushWorker('b', { concurrency: 2 })
    handle() {}
  }

  it.each([
    ['INVALID_PATTERN', ['Billing.charge', '">"'], [workerWith('orders.**')]],
    ['INVALID_PATTERN', ['Billing.charge', 'undefined'], [workerWith(undefined)]],
    ['INVALID_PATTERN', ['Billing.charge', 'list is empty'], [workerWith([])]],
    ['INVALID_PATTERN', ['Billing.charge', 'undefined'], [workerWith(['a', undefined])]],
    ['INVALID_OPTION', ['Billing.charge', 'concurrency is 0'], [workerWith('a', { concurrency: 0 })]],
    ['INVALID_OPTION', ['Billing.charge', 'concurrency is NaN'], [workerWith('a', { concurrency: NaN })]],
    ['INVALID_OPTION', ['Billing.charge', 'group is undefined'], [workerWith('a', { group: undefined })]],
    ['INVALID_OPTION', ['Billing.charge', 'retries is not an option'], [workerWith('a', { retries: 3 })]],
    [
      'INVALID_OPTION',
      ['Billing.charge', 'ordering is "fifo"', '"key"'],
      [workerWith('a', { ordering: 'fifo' })],
    ],
    ['INVALID_OPTION', ['Clash.handle', 'concurrency is given twice'], [Clash]],
    ['DUPLICATE_WORKER', ['"Billing.charge"'], [workerWith('a'), workerWith('b')]],
    ['MISSING_HANDLER', ['Empty', 'processEvent'], [Empty]],
  ])('fails start-up with %s, naming %j', async (code, texts, providers) => {
    await expect(startApp({}, providers)).rejects.toEqual(coded(code, ...texts));
  });

  it('fails when the module is imported twice', async () => {
    @Module({ imports: [SocleEventBusModule.forRoot({ service: 'other' })] })
    class Feature {}
    await expect(compileApp({}, [], { imports: [Feature] })).rejects.toEqual(
      coded('INVALID_OPTION', 'more than once'),
    );
  });
});

describe('a worker class', () => {
  it('takes its channels from a decorator or from super, and its name from getName', async () => {
    const seen = [];
    @PushWorker(['a', 'b'], { name: 'audit_worker' })
    class Audit extends AbstractPushWorker {
      processEvent(payload) {
        seen.push(`${this.getName()} ${payload}`);
      }
    }
    class Relay extends SimplePushWorker {
      constructor() {
        super('c', { concurrency: 3 });
      }
      getName() {
        return 'relay';
      }
      processEvent() {
        return this.publish('b', 'relayed');
      }
    }
    const { bus } = await startApp({}, [Audit, Relay]);
    const relayed = bus.subscribe('b');
    await publishAll(bus, 'a', 'c');
    expect(seen).toEqual(['audit_worker a', 'audit_worker relayed']);
    expect((await relayed.take()).source).toBe('relay');
    expect(bus.getWorkerStats().relay.concurrency).toBe(3);
  });

  it('tells handleError of each failed attempt, which cannot change the outcome', async () => {
    const told = [];
    class Payments extends AbstractPushWorker {
      constructor() {
        super({ channels: 'a', retry: { retries: 1, delayMs: 1 } });
      }
      processEvent() {
        throw new Error('declined');
      }
      async handleError(event, error) {
        told.push([event.channel, error.message]);
        throw new Error('worse');
      }
    }
    const { bus } = await startApp({}, [Payments]);
    await publishAll(bus, 'a');
    expect(told).toEqual([
      ['a', 'declined'],
      ['a', 'declined'],
    ]);
    expect(await bus.deadLetters.list()).toMatchObject([
      { worker: 'Payments', attempts: 2, error: { message: 'declined' } },
    ]);
  });

  it('reports its backlog, health and stats', async () => {
    const release = gate();
    @Injectable()
    class Slow extends AbstractPushWorker {
      constructor(readonly bus: EventBus) {
        super({ channels: ['a'], queueCapacity: 50 });
      }
      processEvent() {
        return release.opened;
      }
    }
    const { app, bus } = await startApp({}, [Slow]);
    const worker = app.get(Slow);
    for (const n of [1, 2, 3]) await worker.bus.publish('a', n);
    expect([worker.getBacklog(), worker.isHealthy()]).toEqual([2, true]);
    release.open();
    await bus.idle();
    expect(worker.getStats()).toEqual({
      state: 'running',
      schedule: 'PUSH',
      execution_count: 3,
      errors_count: 0,
      last_execution: expect.stringMatching(/^\d{4}-.*Z$/),
      channels: ['a'],
      concurrency: 1,
      queue_size: 0,
      queue_capacity: 50,
      uptime_ms: expect.any(Number),
      avg_duration_ms: expect.any(Number),
      throughput_per_sec: expect.any(Number),
      subscriptions: [{ id: 'sub-1', channel: 'a', pending: 0 }],
    });
    await app.close();
    expect([worker.isHealthy(), worker.getStats().state]).toEqual([false, 'stopped']);
  });
});
