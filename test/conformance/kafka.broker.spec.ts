import { describeKafka, kafkaBrokers } from '../support/brokers/suites.js';
import { itConforms } from './support.js';

// A skipped suite still reads the engine's capabilities, which takes an address but no connection.
const brokers = kafkaBrokers.length > 0 ? kafkaBrokers : ['127.0.0.1:1'];

describeKafka('the kafka engine', () => {
  itConforms((namespace) => ({
    mode: 'kafka',
    kafka: {
      brokers,
      topicPrefix: `${namespace}.`,
      partitions: 4,
      discoveryIntervalMs: 250,
      consumer: { heartbeatInterval: 200 },
    },
  }));
});
