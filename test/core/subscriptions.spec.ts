import { startBus } from '../support/apps.js';
import { coded } from '../support/errors.js';
import { gate, range } from '../support/wait.js';

describe('a pull subscription', () => {
  it('wakes takers in the order in which they came', async () => {
    const bus = await startBus();
    const events = bus.subscribePattern('a.*');
    const takes = Promise.all([events.take(), events.poll(60_000)]);
    await Promise.all([bus.publish('a.x', 1), bus.publish('a.y', 2)]);
    expect((await takes).map(({ payload }) => payload)).toEqual([1, 2]);
    expect(events).toMatchObject({ pattern: 'a.*', isAsync: true, pendingCount: 0 });
  });

  it('loses no event to a poll that has timed out', async () => {
    const bus = await startBus();
    const events = bus.subscribe('a');
    expect([await events.poll(), await events.poll(5)]).toEqual([undefined, undefined]);
    await bus.publish('a', 1);
    expect(events.pendingCount).toBe(1);
    expect((await events.poll()).payload).toBe(1);
    await expect(events.poll(NaN)).rejects.toEqual(coded('INVALID_OPTION', 'timeoutMs'));
  });

  it('refuses to unsubscribe what is neither a subscription nor an id', async () => {
    const bus = await startBus();
    expect(() => bus.unsubscribe(undefined)).toThrow(coded('INVALID_OPTION', 'subscription'));
  });

  it('unsubscribes when a for-await loop is left', async () => {
    const bus = await startBus();
    const events = bus.subscribe('a');
    await bus.publish('a', 1);
    for await (const event of events) if (event.payload === 1) break;
    expect(bus.subscriberCount('a')).toBe(0);
  });

  it.each(['stop', 'unsubscribe'])('gives what it holds and then ends, after %s', async (how) => {
    const bus = await startBus();
    const [holding, waiting] = [bus.subscribe('a'), bus.subscribe('b')];
    const take = waiting.take().catch((error) => error);
    await bus.publish('a', 1);
    if (how === 'stop') await bus.stop();
    else for (const each of [holding, waiting.id, holding, 'unknown']) bus.unsubscribe(each);
    const seen = [];
    for await (const { payload } of holding) seen.push(payload);
    expect(seen).toEqual([1]);
    expect(await take).toEqual(coded('SUBSCRIPTION_CLOSED'));
  });
});

describe('a callback subscription', () => {
  it("runs off the publisher's stack, and before the event loop turns", async () => {
    const bus = await startBus();
    const steps = [];
    bus.subscribe('a', () => steps.push('handler'));
    const turned = new Promise((resolve) => setImmediate(() => resolve(steps.push('turn'))));
    void bus.publish('a', 1);
    steps.push('published');
    await turned;
    expect(steps).toEqual(['published', 'handler', 'turn']);
  });

  it('finishes what it had accepted when it is unsubscribed, and gets nothing more', async () => {
    const bus = await startBus();
    const [release, handled] = [gate(), []];
    const subscription = bus.subscribe('a', ({ payload }) =>
      release.opened.then(() => handled.push(payload)),
    );
    await Promise.all([bus.publish('a', 1), bus.publish('a', 2)]);
    subscription.unsubscribe();
    await bus.publish('a', 3);
    release.open();
    await bus.idle();
    expect(handled).toEqual([1, 2]);
    expect(bus.topics()).toEqual([]);
  });

  it('shares events with the rest of its group, each key staying with one member', async () => {
    const bus = await startBus();
    const keys = [new Set(), new Set()];
    for (const own of keys) bus.subscribe('a', ({ key }) => own.add(key), { group: 'g' });
    await Promise.all(range(200).map((n) => bus.publish('a', n, { key: `k${n % 20}` })));
    await bus.idle();
    expect(keys[0].size + keys[1].size).toBe(20);
    expect(Math.min(keys[0].size, keys[1].size)).toBeGreaterThan(0);
    expect(bus.getStats().totalDelivered).toBe(200);
    expect(() => bus.subscribe('b', () => {}, { group: 'g' })).toThrow(
      coded('DUPLICATE_WORKER', 'different channels'),
    );
  });

  it.each([
    [[undefined], 'MISSING_HANDLER', 'not a function'],
    [['handler'], 'MISSING_HANDLER', 'not a function'],
    [[null, {}], 'MISSING_HANDLER', 'not a function'],
    [[{ concurrency: 2 }], 'INVALID_OPTION', 'concurrency is not an option'],
    [[() => {}, { concurrency: 0 }], 'INVALID_OPTION', 'concurrency is 0'],
    [[() => {}, { concurrency: NaN }], 'INVALID_OPTION', 'concurrency is NaN'],
    [[() => {}, { sync: true, retry: 1 }], 'INVALID_OPTION', 'With sync, retry'],
    [[() => {}, { dedupe: { store: 'redis' } }], 'INVALID_OPTION', 'a name or a group'],
    [[() => {}, { name: 'n', broadcast: true, dedupe: { store: 'redis' } }], 'INVALID_OPTION', 'broadcast'],
    [[() => {}, { startFrom: new Date(0) }], 'UNSUPPORTED', 'startFrom'],
  ])('refuses the arguments %j', async (args, code, why) => {
    const bus = await startBus();
    expect(() => bus.subscribe('a', ...args)).toThrow(coded(code, why));
    expect(bus.subscriberCount('a')).toBe(0);
  });
});

describe('a sync subscription', () => {
  it('runs inline, and the publish waits for its promise', async () => {
    const bus = await startBus();
    const [release, steps] = [gate(), []];
    const handler = () => (steps.push('entered'), release.opened.then(() => steps.push('done')));
    expect(bus.subscribe('a', handler, { sync: true }).isAsync).toBe(false);
    const published = bus.publish('a', 1).then(() => steps.push('resolved'));
    expect(steps).toEqual(['entered']);
    setImmediate(release.open);
    await published;
    expect(steps).toEqual(['entered', 'done', 'resolved']);
  });

  it('cannot get what it publishes ahead of its own event', async () => {
    const bus = await startBus();
    bus.subscribe('o.created', () => bus.publish('o.paid', 1), { sync: true });
    const events = bus.subscribe('o.*');
    await bus.publish('o.created', 1);
    expect([(await events.take()).channel, (await events.take()).channel]).toEqual(['o.created', 'o.paid']);
  });

  it('makes a dead letter of a failure, which keeps the event from nobody else', async () => {
    const bus = await startBus();
    const handler = jest.fn().mockImplementationOnce(() => JSON.parse('{'));
    bus.subscribe('a', handler, { sync: true });
    bus.subscribe('a');
    expect(await bus.publishAsync('a', 1)).toMatchObject({ deliveredCount: 1, failedCount: 1 });
    const [letter] = await bus.deadLetters.list();
    await bus.deadLetters.redrive(letter.id);
    expect(handler).toHaveBeenCalledTimes(2);
    expect(await bus.deadLetters.list()).toEqual([]);
  });
});

describe('a tenant', () => {
  it('publishes as itself, and sees only its own events, history and dead letters', async () => {
    const bus = await startBus({ history: true });
    const [acme, zeta] = [bus.forTenant('acme'), bus.forTenant('zeta')];
    const [own, announcements] = [acme.subscribe('>'), acme.subscribe('dlq.>')];
    bus.subscribe('a', () => Promise.reject(new Error('no')));
    await Promise.all([
      acme.publish('a', 'acme'),
      zeta.publishAsync('a', 'zeta'),
      bus.publish('a', 'nobody'),
    ]);
    await bus.idle();

    expect([await own.take(), own.pendingCount]).toMatchObject([{ payload: 'acme', tenant: 'acme' }, 0]);
    expect(announcements.pendingCount).toBe(1);
    expect(acme.history('a')).toMatchObject([{ payload: 'acme' }]);
    expect(await acme.deadLetters.list()).toMatchObject([{ event: { payload: 'acme' } }]);
    expect(await acme.deadLetters.list({ tenant: 'zeta' })).toEqual([]);
    const [foreign] = await zeta.deadLetters.list();
    await expect(acme.deadLetters.redrive(foreign.id)).rejects.toEqual(coded('DEAD_LETTER_NOT_FOUND'));
    await expect(acme.deadLetters.discard(foreign.id)).rejects.toEqual(coded('DEAD_LETTER_NOT_FOUND'));
    expect(await bus.deadLetters.list()).toHaveLength(3);
  });

  it("cannot publish as another, from a handler either, or end another's subscription", async () => {
    const bus = await startBus();
    const acme = bus.forTenant('acme');
    const foreign = bus.forTenant('zeta').subscribe('b');
    await expect(acme.publish('b', 1, { tenant: 'zeta' })).rejects.toEqual(
      coded('INVALID_OPTION', 'another tenant'),
    );
    acme.subscribe('a', (_, context) => context.publish('b', 1, { tenant: 'zeta' }));
    await acme.publish('a', 1);
    await bus.idle();
    acme.unsubscribe(foreign.id);
    expect([foreign.pendingCount, bus.subscriberCount('b')]).toEqual([0, 1]);
    expect(() => bus.forTenant(undefined)).toThrow(coded('INVALID_OPTION', 'tenant'));
  });
});
