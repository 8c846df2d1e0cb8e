import { createEventBus } from 'socle-eventbus';
import { afterTest, startBus } from '../support/apps.js';
import { coded } from '../support/errors.js';
import { gate, waitFor } from '../support/wait.js';

/** Options for a custom engine that does only what a test gives it. */
function withEngine(parts) {
  const engine = {
    capabilities: { durable: true, replay: true, headers: false },
    deadLetters: { add() {}, async *scan() {}, get() {}, remove() {} },
    connect: async () => {},
    publish: async () => {},
    subscribe: async () => ({ status: () => ({ state: 'reading' }), close() {} }),
    status: () => ({ connected: true }),
    close() {},
    ...parts,
  };
  return { logger: false, mode: 'custom', engineTypes: { custom: () => engine } };
}

describe('while an engine is not ready', () => {
  it('publishes wait in order, and one that is aborted is never sent', async () => {
    const [connected, sent] = [gate(), []];
    const bus = createEventBus(
      withEngine({ connect: () => connected.opened, publish: async ({ id }) => void sent.push(id) }),
    );
    afterTest(() => bus.stop());
    const publish = (id, signal) => bus.publish('a', 1, { id, signal });
    const [first, aborted, last] = [
      publish('first'),
      publish('aborted', AbortSignal.timeout(1)),
      publish('last'),
    ];
    await expect(aborted).rejects.toEqual(coded('ABORTED'));
    connected.open();
    await Promise.all([first, last]);
    expect(sent).toEqual(['first', 'last']);
  });

  it('start gives up at connectTimeoutMs', async () => {
    const starting = startBus({
      ...withEngine({ connect: () => new Promise(() => {}) }),
      connectTimeoutMs: 10,
    });
    await expect(starting).rejects.toEqual(coded('ENGINE_UNAVAILABLE', 'connectTimeoutMs of 10'));
  });

  it('a subscription that is tried again still starts from its first try', async () => {
    const starts = [];
    const subscribe = async ({ startFrom }) => {
      if (starts.push(startFrom) === 1) throw new Error('not yet');
      return { status: () => ({ state: 'reading' }), close() {} };
    };
    const bus = await startBus({ ...withEngine({ subscribe }), onConnectFailure: 'retry' });
    const events = bus.subscribe('a', { group: 'g' });
    await waitFor(() => starts.length > 0);
    const publishedAt = Date.now();
    await events.ready;
    expect(starts[0]).toBe('latest');
    expect(starts[1].getTime()).toBeLessThanOrEqual(publishedAt);
  });
});

it("a durable letter is redriven to its group, not to whoever now has its subscriber's name", async () => {
  const record = { body: JSON.stringify({ channel: 'pay.x', payload: 1 }) };
  const letter = { id: 'x', worker: 'sub-1', group: 'payments', record };
  const bus = await startBus(
    withEngine({ deadLetters: { add() {}, async *scan() {}, get: () => letter, remove() {} } }),
  );
  const [mail, payments] = [
    bus.subscribe('mail.x', { group: 'mail' }),
    bus.subscribe('pay.x', { group: 'payments' }),
  ];
  await bus.deadLetters.redrive('x');
  expect([mail.id, mail.pendingCount, payments.pendingCount]).toEqual(['sub-1', 0, 1]);
});
