import { Kafka } from 'kafkajs';
import { unique } from '../../test/support/wait.js';
import { socle as library, startMicroservice, startSocle, worker } from '../support/apps.js';
import { clientOptions } from '../support/kafka.js';
import { Ledger, order, wait } from '../support/workload.js';

function handlerOf({ count, waitMs }) {
  const ledger = new Ledger(count, 1_000);
  const handle = async (payload) => {
    if (waitMs) await wait(waitMs);
    ledger.note(payload);
  };
  return { ledger, handle };
}

export async function socle({ brokers, topicPrefix, concurrency, ...work }) {
  const { ledger, handle } = handlerOf(work);
  await startSocle({ service: unique('bench'), mode: 'kafka', kafka: { brokers, topicPrefix } }, [
    worker({ concurrency, startFrom: 'earliest' }, handle),
  ]);
  return ledger.rate();
}

export async function kafkaPushWorker({ brokers, topic, ...work }) {
  const { ledger, handle } = handlerOf(work);
  class Orders extends library.KafkaPushWorker {
    constructor() {
      super({ topics: [topic], groupId: unique('bench'), startFrom: 'earliest' });
    }
    processEvent(payload) {
      return handle(payload);
    }
  }
  await startSocle({ kafka: { brokers } }, [Orders]);
  return ledger.rate();
}

export async function nestTransport({ brokers, topic, ...work }) {
  const { ledger, handle } = handlerOf(work);
  const options = {
    client: clientOptions(brokers),
    consumer: { groupId: unique('bench') },
    subscribe: { fromBeginning: true },
    run: { partitionsConsumedConcurrently: 6 },
  };
  await startMicroservice('KAFKA', options, topic, handle);
  return ledger.rate();
}

export async function eachBatch({ brokers, topic, count, enveloped }) {
  const ledger = new Ledger(count, 1_000);
  const consumer = new Kafka(clientOptions(brokers)).consumer({ groupId: unique('bench') });
  await consumer.subscribe({ topic, fromBeginning: true });
  await consumer.run({
    partitionsConsumedConcurrently: 6,
    eachBatch: async ({ batch }) => {
      for (const { value } of batch.messages) {
        const parsed = JSON.parse(value.toString());
        ledger.note(enveloped ? parsed.payload : parsed);
      }
    },
  });
  return ledger.rate();
}

export async function platformatic({ brokers, topic, count }) {
  const { Consumer, jsonDeserializer } = await import('@platformatic/kafka');
  const ledger = new Ledger(count, 1_000);
  const consumer = new Consumer({
    groupId: unique('bench'),
    clientId: 'bench',
    bootstrapBrokers: brokers,
    deserializers: { value: jsonDeserializer },
  });
  const stream = await consumer.consume({
    topics: [topic],
    mode: 'earliest',
    autocommit: 1_000,
    maxWaitTime: 100,
  });
  stream.on('data', ({ value }) => ledger.note(value));
  return ledger.rate();
}

/** The ceiling for a handler that waits: no broker, no queue and no order. */
export function timerLoops({ concurrency, count, waitMs }) {
  const ledger = new Ledger(count);
  let next = 0;
  const loop = async () => {
    while (next < count) {
      const payload = order(next++);
      await wait(waitMs);
      ledger.note(payload);
    }
  };
  for (let index = 0; index < concurrency; index++) void loop();
  return ledger.rate();
}
