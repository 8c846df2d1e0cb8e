import { createLog, logEngine } from '../conformance/log-engine.js';

/** A working durable engine whose reported state, and whose publishes and dead-letter store, a test can spoil. */
export function troubledEngine() {
  const trouble = { engine: {}, reader: {}, refusesPublishes: false, refusesDeadLetters: false };
  const log = createLog();
  const engine = logEngine(log);
  const refuse = () => Promise.reject(new Error('the disk is full'));
  const troubled = {
    ...engine,
    status: () => ({ ...engine.status(), ...trouble.engine }),
    publish: (record) => (trouble.refusesPublishes ? refuse() : engine.publish(record)),
    async subscribe(request, sink) {
      const reader = await engine.subscribe(request, sink);
      return { ...reader, status: () => ({ ...reader.status(), ...trouble.reader }) };
    },
    deadLetters: {
      ...engine.deadLetters,
      add: (letter) => (trouble.refusesDeadLetters ? refuse() : engine.deadLetters.add(letter)),
      async *scan() {
        if (trouble.engine.connected === false) throw new Error(trouble.engine.error);
        yield* engine.deadLetters.scan();
      },
    },
  };
  return { trouble, log, options: { service: 'shop', mode: 'log', engineTypes: { log: () => troubled } } };
}
