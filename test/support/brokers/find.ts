import { startKafka } from './kafka.js';
import { startRedis } from './redis.js';

/** Uses the brokers that the environment names, and starts the others. `missing` says what could not be had. */
export async function findBrokers() {
  const started = [];
  const missing = [];
  const find = async (name, variable, remedy, start, addressOf) => {
    if (process.env[variable]?.trim()) return process.env[variable].trim();
    try {
      const broker = await start();
      started.push(broker);
      return addressOf(broker);
    } catch (error) {
      missing.push(`${name} could not be started: ${error.message}\nRemedy: ${remedy}, or set ${variable}.`);
      return undefined;
    }
  };
  const [kafka, redis] = await Promise.all([
    find('Kafka', 'KAFKA_BROKERS', 'install Java 17 and Maven', startKafka, ({ brokers }) =>
      brokers.join(','),
    ),
    find('Redis', 'REDIS_URL', 'install redis-server', startRedis, ({ url }) => url),
  ]);
  return { kafka, redis, missing, stop: () => Promise.all(started.map((broker) => broker.stop())) };
}
