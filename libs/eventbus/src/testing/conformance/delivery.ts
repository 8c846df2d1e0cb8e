import assert from 'node:assert/strict';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { assertOnceInOrder, publishKeyed, receivedAll } from './keyed.js';
import { END, range, traitsOf, type Check } from './trial.js';

/** A test runner may give this module other globals than the codec's, so prototypes are left out of it. */
function assertSame(actual: unknown, expected: unknown): void {
  assert.deepEqual(structuredClone(actual), structuredClone(expected));
}

export const deliveryChecks: Check[] = [
  {
    name: 'delivers an event with its whole envelope',
    async run(trial) {
      const bus = await trial.start();
      const inbox = await trial.listen(bus, trial.channel, trial.member(bus));
      const source = `${trial.namespace}-shop`;
      const given = { id: 'order-1', key: 'clé', source, tenant: 'acme', metadata: { trace: 'a=1, "b"\n' } };
      const before = Date.now();
      await bus.publish(trial.channel, { total: 12.5 }, { ...given, ttlMs: 3_600_000 });
      await trial.received(inbox, 1);

      const { timestamp, expiresAt, ...envelope } = inbox.events[0]!;
      assertSame(envelope, { ...given, channel: trial.channel, payload: { total: 12.5 } });
      assert.ok(timestamp >= before && timestamp <= Date.now(), 'The timestamp is that of the publish.');
      assert.equal(expiresAt, timestamp + 3_600_000);
      assert.equal(bus.isHealthy(), true);
    },
  },
  {
    name: 'delivers any payload unchanged',
    async run(trial) {
      const payloads = [
        ...[null, 0, '', false, [], {}],
        { key: 'a', value: 'b' },
        'žluťoučký 注文 🧾 \u0000\r\n',
        { at: new Date(1e12), amount: 2n ** 70n, bytes: Buffer.from([0, 255]) },
      ];
      const large = 'é'.repeat(100_000);
      const bus = await trial.start();
      const inbox = await trial.listen(bus, trial.channel);
      await trial.publish(bus, [large, ...payloads, END]);
      const [first, ...rest] = await trial.upToEnd(inbox);
      assert.ok(first === large, 'A payload of 200 kB did not arrive as it was sent.');
      assertSame(rest, payloads);
    },
  },
  {
    name: 'delivers events with no key, and those with any key in order',
    async run(trial) {
      const keys = [undefined, '', ' ', '0', '{注文}:*', 'k'.repeat(1_000)];
      const numbers = range(0, 12);
      const bus = await trial.start();
      const inbox = await trial.listen(bus, trial.channel);
      await Promise.all(keys.flatMap((key) => numbers.map((n) => bus.publish(trial.channel, n, { key }))));
      await trial.received(inbox, keys.length * numbers.length);
      for (const key of keys) {
        const got = inbox.events.filter((event) => event.key === key).map(({ payload }) => Number(payload));
        if (key === undefined) got.sort((a, b) => a - b);
        assert.deepEqual({ key, got }, { key, got: numbers });
      }
    },
  },
  {
    name: 'follows the pattern grammar, and takes every other character literally',
    async run(trial) {
      const root = trial.namespace;
      const tails = ['a', 'ab', 'a.b', 'a.b.c', 'x.b', '[a]', 'a?', 'a\\b', 'é:{1}'];
      const expected: [pattern: string, tails: string[]][] = [
        [`${root}.*`, ['a', 'ab', '[a]', 'a?', 'a\\b', 'é:{1}']],
        [`${root}.>`, tails],
        [`${root}.a.>`, ['a.b', 'a.b.c']],
        [`${root}.a*`, ['a', 'ab', 'a?', 'a\\b']],
        [`${root}.*.b`, ['a.b', 'x.b']],
        [`${root}.[a]*`, ['[a]']],
        [`${root}.a\\*`, ['a\\b']],
        [`${root}.a?`, ['a?']],
      ];
      const bus = await trial.start();
      const inboxes = await Promise.all(
        expected.map(([pattern]) => trial.listen(bus, [pattern, `${root}.z.z.z`])),
      );
      await Promise.all([
        ...tails.map((tail) => trial.publish(bus, [tail], `${root}.${tail}`)),
        trial.publish(bus, ['the bare root'], root),
        trial.publish(bus, [END], `${root}.z.z.z`),
      ]);
      for (const [index, [pattern, wanted]] of expected.entries())
        assert.deepEqual({ pattern, got: await trial.upToEnd(inboxes[index]!) }, { pattern, got: wanted });
    },
  },
  {
    name: 'matches a wildcard in the first segment against channels that appear later',
    async run(trial) {
      const bus = await trial.start();
      const inbox = await trial.listen(bus, `${trial.namespace}*.created`, trial.member(bus));
      const publisher = traitsOf(bus).broker ? await trial.start() : bus;
      for (const name of ['orders', 'users']) {
        await trial.publish(publisher, ['no match'], `${trial.namespace}-${name}.deleted`);
        await trial.publish(publisher, [name, END], `${trial.namespace}-${name}.created`);
      }
      assert.deepEqual((await trial.upToEnd(inbox, 2)).sort(), ['orders', 'users']);
    },
  },
  {
    name: 'delivers once to each subscriber, however their patterns overlap',
    async run(trial) {
      const root = trial.namespace;
      const bus = await trial.start();
      const inboxes = await Promise.all([
        trial.listen(bus, [trial.channel, `${root}.*`, `${root}.>`], trial.member(bus)),
        trial.listen(bus, [`${root}.e*`, `${root}.*s`]),
        trial.listen(bus, trial.channel),
      ]);
      await trial.publish(bus, [1, 2, 3, END]);
      for (const inbox of inboxes) assert.deepEqual(await trial.upToEnd(inbox), [1, 2, 3]);
    },
  },
  {
    name: 'keeps each key in order across channels, when publishes are not awaited one by one',
    async run(trial) {
      const bus = await trial.start();
      const inbox = await trial.listen(bus, `${trial.namespace}.*`, {
        ...trial.member(bus),
        concurrency: 8,
        handler: ({ payload }) => Number(payload) % 3 === 0 && nextTurn(),
      });
      const waves: Promise<void>[] = [];
      for (const wave of range(0, 10)) {
        waves.push(publishKeyed(trial, bus, range(wave * 100, (wave + 1) * 100)));
        await nextTurn();
      }
      await Promise.all(waves);
      await receivedAll(trial, inbox, range(0, 1_000));
      assertOnceInOrder(inbox.events, 1_000);
    },
  },
  {
    name: 'gives a new subscriber everything from the moment it is ready, and nothing older',
    async run(trial) {
      const bus = await trial.start();
      const witness = await trial.listen(bus, trial.channel);
      for (const options of [{}, trial.member(bus)]) {
        await trial.publish(bus, ['older']);
        await trial.until('the older event', () => witness.events.at(-1)?.payload === 'older');
        const inbox = await trial.listen(bus, trial.channel, options);
        await trial.publish(bus, ['newer', END]);
        assert.deepEqual(await trial.upToEnd(inbox), ['newer']);
      }
    },
  },
  {
    name: 'goes on delivering to the others when one subscriber leaves',
    async run(trial) {
      const bus = await trial.start();
      const leaving = bus.subscribe(trial.channel);
      await leaving.ready;
      const inbox = await trial.listen(bus, trial.channel);
      leaving.unsubscribe();
      for (const number of range(0, 3)) {
        await trial.publish(bus, [number]);
        await trial.received(inbox, number + 1);
      }
      assert.deepEqual(inbox.payloads, [0, 1, 2]);
      assert.equal(leaving.pendingCount, 0);
    },
  },
  {
    name: 'broadcasts to every instance',
    needs: { broker: true },
    async run(trial) {
      const buses = await Promise.all([trial.start(), trial.start()]);
      const inboxes = await Promise.all(
        buses.map((bus) =>
          trial.listen(bus, `${trial.namespace}.*`, { ...trial.member(bus), broadcast: true }),
        ),
      );
      await publishKeyed(trial, await trial.start({ consume: false }), range(0, 100));
      for (const inbox of inboxes) {
        await receivedAll(trial, inbox, range(0, 100));
        assertOnceInOrder(inbox.events, 100);
      }
    },
  },
];
