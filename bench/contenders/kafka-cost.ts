import { Kafka } from 'kafkajs';
import { range, unique, waitFor } from '../../test/support/wait.js';
import { startSocle, worker } from '../support/apps.js';
import { clientOptions, createTopic } from '../support/kafka.js';
import { idleCpu, wait } from '../support/workload.js';

export async function idleSocle({ brokers, consumers, idleMs }) {
  const { topicPrefix } = await createTopic(brokers, 6);
  const workers = range(consumers).map((n) => worker({ name: `orders${n}` }, () => {}));
  const bus = await startSocle(
    { service: unique('bench'), mode: 'kafka', kafka: { brokers, topicPrefix } },
    workers,
  );
  await waitFor(() => Object.values(bus.getWorkerStats()).every(({ feeds }) => feeds[0].state === 'reading'));
  return idleCpu(idleMs);
}

export async function idleKafkajs({ brokers, consumers, idleMs }) {
  const { topic } = await createTopic(brokers, 6);
  const kafka = new Kafka(clientOptions(brokers));
  for (let left = consumers; left > 0; left--) {
    const consumer = kafka.consumer({ groupId: unique('bench') });
    await consumer.subscribe({ topic });
    await consumer.run({ eachMessage: async () => {} });
  }
  return idleCpu(idleMs);
}

/** The most that is still in use after a collection, over the first 30,000 records of a backlog. */
export async function heap({ brokers, topicPrefix }) {
  const bus = await startSocle({ service: unique('bench'), mode: 'kafka', kafka: { brokers, topicPrefix } }, [
    worker({ concurrency: 64, startFrom: 'earliest' }, () => wait(10)),
  ]);
  let peak = 0;
  while (bus.getWorkerStats().orders.handled < 30_000) {
    await wait(250);
    globalThis.gc();
    const { heapUsed, arrayBuffers } = process.memoryUsage();
    peak = Math.max(peak, heapUsed + arrayBuffers);
  }
  return { heapMb: peak / 2 ** 20 };
}
