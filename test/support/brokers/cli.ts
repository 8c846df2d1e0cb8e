import { findBrokers } from './find.js';

async function main() {
  console.log('Starting Kafka and Redis on loopback. The first run downloads Kafka.');
  const { kafka, redis, missing, stop } = await findBrokers();
  for (const reason of missing) console.error(reason);
  if (!kafka && !redis) process.exit(1);
  console.log('\nIn another terminal:\n');
  if (kafka) console.log(`  export KAFKA_BROKERS=${kafka}`);
  if (redis) console.log(`  export REDIS_URL=${redis}`);
  console.log('\nCtrl-C stops them and deletes their data.');
  for (const signal of ['SIGINT', 'SIGTERM']) process.once(signal, () => void stop());
}

void main();
