import { unique } from '../../test/support/wait.js';
import { startEmitter, startMicroservice, startSocle, worker } from '../support/apps.js';
import { clientOptions, createTopic, producerOptions } from '../support/kafka.js';
import { RoundTrips } from '../support/workload.js';

export async function socle({ brokers, ...run }) {
  const { topicPrefix } = await createTopic(brokers, 6);
  const trips = new RoundTrips();
  const bus = await startSocle({ service: unique('bench'), mode: 'kafka', kafka: { brokers, topicPrefix } }, [
    worker({}, trips.arrived),
  ]);
  return trips.measure(run, (order) => bus.publish('orders.created', order, { key: order.customer }));
}

export async function nestTransport({ brokers, ...run }) {
  const { topic } = await createTopic(brokers, 6);
  const trips = new RoundTrips();
  const client = clientOptions(brokers);
  await startMicroservice(
    'KAFKA',
    { client, consumer: { groupId: unique('bench') }, subscribe: { fromBeginning: true } },
    topic,
    trips.arrived,
  );
  const emit = await startEmitter('KAFKA', { client, producer: producerOptions, producerOnlyMode: true });
  return trips.measure(run, (value) => emit(topic, { key: value.customer, value }));
}
