import { startEmitter, startSocle } from '../support/apps.js';
import {
  clientOptions,
  connectProducer,
  countRecords,
  createTopic,
  envelope,
  producerOptions,
} from '../support/kafka.js';
import { BURST, burstAt } from '../support/workload.js';

/** `start` gives the function that writes one burst with `acks=all`. The topic must then hold every record. */
async function measure({ brokers, count }, start) {
  const names = await createTopic(brokers, 6);
  const write = await start(names);
  const run = async (events) => {
    for (let sent = 0; sent < events; sent += BURST) await write(burstAt(sent));
  };
  const warmUp = count / 5;
  await run(warmUp);
  const startedAt = performance.now();
  await run(count);
  const rate = (count * 1000) / (performance.now() - startedAt);
  if ((await countRecords(brokers, names.topic)) !== warmUp + count)
    throw new Error('The topic does not hold every record once');
  return { rate };
}

export function socle(parameters) {
  return measure(parameters, async ({ topicPrefix }) => {
    const bus = await startSocle({
      service: 'bench',
      mode: 'kafka',
      kafka: { brokers: parameters.brokers, topicPrefix },
    });
    return (orders) =>
      Promise.all(orders.map((each) => bus.publish('orders.created', each, { key: each.customer })));
  });
}

export function clientKafka(parameters) {
  return measure(parameters, async ({ topic }) => {
    const emit = await startEmitter('KAFKA', {
      client: clientOptions(parameters.brokers),
      producer: producerOptions,
      producerOnlyMode: true,
      send: { acks: -1 },
    });
    return (orders) => Promise.all(orders.map((value) => emit(topic, { key: value.customer, value })));
  });
}

export function send(parameters) {
  return measure(parameters, async ({ topic }) => {
    const producer = await connectProducer(parameters.brokers);
    return (orders) =>
      producer.send({
        topic,
        acks: -1,
        messages: orders.map((each) => ({ key: each.customer, value: envelope(each) })),
      });
  });
}

export async function platformatic(parameters) {
  const { Producer, stringSerializers } = await import('@platformatic/kafka');
  return measure(parameters, ({ topic }) => {
    const producer = new Producer({
      clientId: 'bench',
      bootstrapBrokers: parameters.brokers,
      serializers: stringSerializers,
    });
    return (orders) =>
      producer.send({
        acks: -1,
        messages: orders.map((each) => ({ topic, key: each.customer, value: envelope(each) })),
      });
  });
}
