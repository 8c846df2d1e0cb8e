import { Injectable } from '@nestjs/common';
import { Test } from '@nestjs/testing';
import { EventBus, NonRetryableError, PushWorker } from 'socle-eventbus';
import { EventBusTestKit } from 'socle-eventbus/testing';
import { gate, range, waitFor } from '../support/wait.js';
import { startKit } from './kit-app.js';

@Injectable()
class Shop {
  @PushWorker('orders.created', { name: 'billing', retry: { retries: 2, delayMs: 3_600_000 } })
  async charge(order, event, context) {
    if (order.stolen) throw new NonRetryableError('stolen card');
    if (context.attempt <= (order.failures ?? 0)) throw new Error('bank busy');
    await context.publish('payments.taken', { id: order.id });
  }

  @PushWorker('payments.taken', { name: 'mail' })
  send(payment) {
    payment.changed = true;
  }
}

const payloads = (events) => events.map(({ payload }) => payload);

describe.each(['memory', 'kafka', 'redis'])('the test kit, for an app on %s', (mode) => {
  it('waits for a chain of handlers, and tells what was published and handled', async () => {
    const { kit, bus } = await startKit({ mode }, [Shop]);

    void bus.publish('orders.created', { id: 1 }, { key: 'a' });
    await kit.idle();

    expect(kit.published()).toMatchObject([
      { channel: 'orders.created', key: 'a' },
      { channel: 'payments.taken', source: 'billing' },
    ]);
    expect(payloads(kit.published('payments.*'))).toEqual([{ id: 1 }]);
    expect(
      kit
        .handled()
        .map(({ worker }) => worker)
        .sort(),
    ).toEqual(['billing', 'mail']);
    expect(kit.handled('orders.*')).toMatchObject([{ worker: 'billing', attempt: 1, event: { key: 'a' } }]);
  });

  it('skips back-offs, and tells which events became dead letters', async () => {
    const { kit, bus } = await startKit({ mode }, [Shop]);
    bus.subscribe('dlq.>', () => {});

    for (const order of [{ failures: 2 }, { failures: 3 }, { stolen: true }]) {
      await bus.publish('orders.created', order);
      await kit.idle();
    }

    expect(kit.handled('orders.*')).toMatchObject([{ attempt: 3 }]);
    expect(await kit.deadLettered('orders.*')).toMatchObject([
      { worker: 'billing', reason: 'failed', attempts: 3, event: { payload: { failures: 3 } } },
      { reason: 'rejected', attempts: 1, error: { message: 'stolen card' } },
    ]);
    expect(await kit.deadLettered('payments.*')).toEqual([]);
    expect(kit.published('dlq.>')).toHaveLength(2);
    expect(kit.published()).toHaveLength(4);
  });

  it('forgets everything on clear', async () => {
    const { kit, bus } = await startKit({ mode }, [Shop]);
    void bus.publish('orders.created', { stolen: true });
    void bus.publish('orders.created', { id: 1 });

    await kit.clear();
    await kit.idle();

    expect([kit.published(), kit.handled(), await kit.deadLettered()]).toEqual([[], [], []]);
  });

  it('redrives a dead letter', async () => {
    const { kit, bus } = await startKit({ mode });
    let isBroken = true;
    const handler = () => (isBroken ? Promise.reject(new Error('broken')) : undefined);
    bus.subscribe('a', handler, mode === 'kafka' ? { group: 'g' } : {});
    await bus.publish('a', 1);
    await kit.idle();

    isBroken = false;
    await bus.deadLetters.redrive((await kit.deadLettered())[0].id);
    await kit.idle();

    expect([kit.handled().length, await kit.deadLettered()]).toEqual([1, []]);
  });

  it('gives handlers what the codec makes of a payload, and refuses what it cannot carry', async () => {
    class Money {
      cents = 5;
    }
    const { kit, bus } = await startKit({ mode });
    const seen = [];
    bus.subscribe('a', ({ payload }) => seen.push(payload));
    const loop = {};
    loop.loop = loop;

    await bus.publish('a', new Money());
    await expect(bus.publish('a', loop)).rejects.toMatchObject({ code: 'INVALID_PAYLOAD' });
    await kit.idle();

    expect(seen).toEqual([{ cents: 5 }]);
    expect(seen[0]).not.toBeInstanceOf(Money);
    expect(kit.published()).toHaveLength(1);
  });

  it("uses the app's own codec", async () => {
    const codec = {
      encode: (event) => ({ body: JSON.stringify({ ...event, payload: event.payload.toUpperCase() }) }),
      decode: ({ body }) => JSON.parse(body),
    };
    const { kit, bus } = await startKit({ mode, codec });
    const subscription = bus.subscribe('a');

    await bus.publish('a', 'quiet');

    expect((await subscription.take()).payload).toBe('QUIET');
    expect(payloads(kit.published())).toEqual(['QUIET']);
  });
});

describe('the test kit', () => {
  it.each(['memory', 'kafka'])(
    'keeps what a factory published on %s before the workers were found',
    async (mode) => {
      const early = {
        provide: 'early',
        inject: [EventBus],
        useFactory: (bus) => void bus.publish('payments.taken', {}),
      };
      const { kit } = await startKit({ mode }, [Shop, early]);

      await kit.idle();

      expect(kit.handled()).toHaveLength(1);
    },
  );

  it('waits for a backlog that is longer than the queue, and keeps its order', async () => {
    const { kit, bus } = await startKit({ mode: 'kafka', queueCapacity: 2 }, [Shop]);

    for (const id of range(50)) void bus.publish('orders.created', { id }, { key: 'a' });
    await kit.idle();

    expect(kit.handled('payments.*').map(({ event }) => event.payload.id)).toEqual(range(50));
  });

  it('notes each event of a batch, and an inline handler', async () => {
    @Injectable()
    class Batches {
      @PushWorker('a', { name: 'batch', batch: { size: 2, waitMs: 60_000 } })
      async write() {}
    }
    const { kit, bus } = await startKit({}, [Batches]);
    bus.subscribe('a', () => {}, { sync: true, name: 'inline' });

    await Promise.all([bus.publish('a', 1), bus.publish('a', 2)]);
    await kit.idle();

    const notes = kit.handled().map(({ worker, event }) => `${worker} ${event.payload}`);
    expect(notes.sort()).toEqual(['batch 1', 'batch 2', 'inline 1', 'inline 2']);
  });

  it('does not count a handler that finishes after its timeout', async () => {
    const { kit, bus } = await startKit();
    const { opened, open } = gate();
    bus.subscribe('a', () => opened, { timeoutMs: 1 });
    await bus.publish('a', 1);
    await kit.idle();

    open();
    await new Promise(setImmediate);

    expect(kit.handled()).toEqual([]);
    expect(await kit.deadLettered()).toMatchObject([{ reason: 'timeout' }]);
  });

  it('hands payloads over as they are with byReference', async () => {
    const { kit, bus } = await startKit({}, [], { byReference: true });
    const payload = () => {};
    bus.subscribe('a', () => {});

    await bus.publish('a', payload);
    await kit.idle();

    expect(kit.handled()[0].event.payload).toBe(payload);
  });

  it('waits out back-offs when skipBackoff is false', async () => {
    const { kit, bus } = await startKit({ shutdownTimeoutMs: 0 }, [Shop], { skipBackoff: false });
    await bus.publish('orders.created', { failures: 1 });
    await waitFor(() => bus.getWorkerStats().billing.errors === 1);

    // A skipped back-off is a timer of 0 ms, which fires before this one.
    await new Promise((resolve) => setTimeout(resolve, 5));
    await bus.publish('orders.created', { id: 2 });
    await waitFor(() => kit.handled('payments.*').length > 0);

    expect(kit.handled('orders.*')).toMatchObject([{ event: { payload: { id: 2 } } }]);
  });

  it('says so when it is not installed, instead of reporting that nothing happened', async () => {
    const kit = new EventBusTestKit();
    await kit.install(Test.createTestingModule({})).compile();

    expect(() => kit.published()).toThrow(/imports SocleEventBusModule/);
    await expect(kit.idle()).rejects.toMatchObject({ code: 'BUS_NOT_STARTED' });
  });

  it('refuses a wrong option, builder or pattern', async () => {
    const { kit } = await startKit();

    expect(() => new EventBusTestKit({ skipBackof: true })).toThrow(/skipBackof is not an option/);
    expect(() => new EventBusTestKit({ overrides: { queueCapacity: 0 } })).toThrow(
      /overrides\.queueCapacity/,
    );
    expect(() => new EventBusTestKit().install({})).toThrow(/argument of install/);
    expect(() => kit.handled('orders.**')).toThrow(/Invalid pattern/);
  });
});
