import { setTimeout as delay } from 'node:timers/promises';
import * as valibot from 'valibot';
import { z } from 'zod';
import { PushWorker } from 'socle-eventbus';
import { startApp } from '../support/apps.js';
import { coded } from '../support/errors.js';
import { gate, range, waitFor } from '../support/wait.js';

async function startWorker(options, handler = () => {}) {
  const calls = [];
  class Subject {
    @PushWorker('a', { name: 'subject', ...options })
    handle(...args) {
      calls.push(args[0]);
      return handler(...args);
    }
  }
  const { app, bus, logs } = await startApp({}, [Subject]);
  const publishAll = async (payloads, optionsOf = () => ({})) => {
    await Promise.all(payloads.map((payload) => bus.publish('a', payload, optionsOf(payload))));
    await bus.idle();
  };
  return { app, bus, logs, calls, publishAll, stats: () => bus.getWorkerStats().subject };
}

describe('schema', () => {
  it.each([
    ['zod', z.object({ lines: z.array(z.object({ count: z.coerce.number() })) })],
    [
      'valibot',
      valibot.objectAsync({
        lines: valibot.array(
          valibot.object({
            count: valibot.pipe(valibot.string(), valibot.digits(), valibot.transform(Number)),
          }),
        ),
      }),
    ],
  ])('from %s gives the handler its output, and dead-letters the invalid at once', async (_, schema) => {
    const { bus, calls, publishAll } = await startWorker({ schema, retry: 5 });
    const bad = { lines: [{ count: 'two' }] };
    await publishAll([bad, { lines: [{ count: '2' }] }]);
    expect(calls).toEqual([{ lines: [{ count: 2 }] }]);
    expect(await bus.deadLetters.list()).toMatchObject([
      {
        reason: 'invalid',
        attempts: 1,
        event: { payload: bad },
        error: coded('VALIDATION_FAILED', 'lines.0.count'),
      },
    ]);
  });
});

describe('batch', () => {
  it.each([
    ['no key', () => ({})],
    ['one key', () => ({ key: 'k' })],
    ['many keys', (n) => ({ key: `k${n % 7}` })],
  ])('gives 100, 100 and 50 of 250 events with %s', async (_, optionsOf) => {
    const { calls, publishAll } = await startWorker(
      { batch: { size: 100, waitMs: 20 } },
      async (payloads, events) => {
        expect(events.map(({ payload }) => payload)).toEqual(payloads);
      },
    );
    await publishAll(range(250), optionsOf);
    expect(calls).toEqual([range(250).slice(0, 100), range(250).slice(100, 200), range(250).slice(200)]);
  });

  it('waits up to waitMs for a batch to fill, but not through a drain', async () => {
    const { app, bus, calls } = await startWorker({ batch: { size: 3, waitMs: 600_000 } });
    for (const n of range(4)) await bus.publish('a', n).then(() => new Promise(setImmediate));
    expect(calls).toEqual([[0, 1, 2]]);
    await app.close();
    expect(calls).toEqual([[0, 1, 2], [3]]);
  });

  it('dead-letters only the bad item', async () => {
    const { bus, stats, publishAll } = await startWorker(
      { batch: { size: 5 } },
      (payloads) => payloads.includes(2) && JSON.parse('{'),
    );
    await publishAll(range(5));
    expect(await bus.deadLetters.list()).toMatchObject([{ event: { payload: 2 }, attempts: 1 }]);
    expect(stats().handled).toBe(4);
  });

  it('leaves invalid items and duplicates out of the call', async () => {
    const { calls, stats, publishAll } = await startWorker({
      batch: { size: 9 },
      schema: z.number(),
      dedupe: true,
    });
    await publishAll([1, 'two', 3, 3], (payload) => ({ id: `id-${payload}` }));
    expect(calls).toEqual([[1, 3]]);
    expect(stats()).toMatchObject({ deadLettered: 1, pending: 0 });
  });
});

describe('dedupe', () => {
  const byPayload = (id) => ({ id });

  it('skips an id that was completed, but not one that failed or belongs to another tenant', async () => {
    const handler = jest.fn().mockRejectedValueOnce(new Error('no'));
    const { calls, stats, publishAll } = await startWorker({ dedupe: true }, handler);
    await publishAll(['x', 'x', 'x', 'y'], byPayload);
    await publishAll(['x'], (id) => ({ id, tenant: 'acme' }));
    expect(calls).toEqual(['x', 'x', 'y', 'x']);
    expect(stats()).toMatchObject({ handled: 3, duplicates: 1, dropped: 1 });
  });

  it('runs an id once when its copies arrive together', async () => {
    const { calls, publishAll } = await startWorker(
      { dedupe: true, concurrency: 8 },
      () => new Promise(setImmediate),
    );
    await publishAll(['x', 'x', 'y', 'x'], byPayload);
    expect(calls).toEqual(['x', 'y']);
  });

  it('does not count a slow store against timeoutMs once the handler has succeeded', async () => {
    const store = { has: () => false, add: () => delay(60) };
    const { calls, stats, publishAll } = await startWorker({
      dedupe: { store },
      timeoutMs: 20,
      retry: { delayMs: 0 },
    });
    await publishAll(['x']);
    expect([calls, stats().handled]).toEqual([['x'], 1]);
  });

  it('forgets after windowMs', async () => {
    const { calls, publishAll } = await startWorker({ dedupe: { windowMs: 20 } });
    await waitFor(() => publishAll(['x'], byPayload).then(() => calls.length === 2));
    expect(calls).toEqual(['x', 'x']);
  });

  it('forgets beyond maxEntries', async () => {
    const { calls, publishAll } = await startWorker({ dedupe: { maxEntries: 1 } });
    await publishAll(['x', 'y', 'y', 'x'], byPayload);
    expect(calls).toEqual(['x', 'y', 'x']);
  });

  it("takes a store of one's own, whose failure to record does not repeat the work", async () => {
    const store = { has: async (_, id) => id === 'old', add: () => Promise.reject(new Error('down')) };
    const { calls, logs, stats, publishAll } = await startWorker({ dedupe: { store }, retry: 3 });
    await publishAll(['old', 'new'], byPayload);
    expect([calls, stats().handled]).toEqual([['new'], 1]);
    expect(logs).toContainEqual(expect.stringContaining('could not record'));
  });
});

describe('rateLimit', () => {
  it('counts from the call, however long the checks before it took', async () => {
    const [stalled, starts] = [delay(150, false), []];
    const options = {
      concurrency: 9,
      rateLimit: { max: 2, perMs: 40 },
      dedupe: { store: { has: () => stalled, add() {} } },
    };
    await (await startWorker(options, () => starts.push(performance.now()))).publishAll(range(4));
    expect(starts[2] - starts[0]).toBeGreaterThanOrEqual(40);
  });

  it('starts no more than max calls in any window', async () => {
    const starts = [];
    const { publishAll } = await startWorker({ concurrency: 50, rateLimit: { max: 3, perMs: 40 } }, () =>
      starts.push(performance.now()),
    );
    await publishAll(range(10));
    expect(starts).toHaveLength(10);
    expect(Math.min(...starts.slice(3).map((start, index) => start - starts[index]))).toBeGreaterThanOrEqual(
      40,
    );
  });
});

describe('pauseWorker', () => {
  it('holds events until resumeWorker, or until the drain', async () => {
    const { app, bus, calls, stats, publishAll } = await startWorker({});
    bus.pauseWorker('subject');
    await publishAll([1]);
    expect([calls, stats()]).toMatchObject([[], { state: 'paused', queued: 1 }]);
    bus.resumeWorker('subject');
    await bus.idle();
    expect(calls).toEqual([1]);
    bus.pauseWorker('subject');
    await publishAll([2]);
    await app.close();
    expect(calls).toEqual([1, 2]);
    expect(() => bus.pauseWorker('nobody')).toThrow(coded('WORKER_NOT_FOUND', 'subject'));
  });
});

describe('worker stats', () => {
  it('show what is running, for how long, and the last error', async () => {
    const release = gate();
    const { bus, stats } = await startWorker({}, (n) => (n === 0 ? JSON.parse('{') : release.opened));
    for (const n of range(3)) await bus.publish('a', n);
    await waitFor(() => stats().longestRunningMs > 30 && stats().oldestEventAgeMs > 30);
    expect(stats()).toMatchObject({ running: 1, queued: 1, errors: 1, lastError: { name: 'SyntaxError' } });
    release.open();
    await bus.idle();
    expect(stats()).toMatchObject({ running: 0, longestRunningMs: 0, oldestEventAgeMs: 0, handled: 2 });
    expect(stats().p99DurationMs).toBeGreaterThan(25);
  });
});
