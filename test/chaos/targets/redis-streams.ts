import { startRedis } from '../../support/brokers/redis.js';

export function busOptions(url, name) {
  return { mode: 'redis-streams', redis: { url, prefix: name, partitions: 12, leaseMs: 4_000 } };
}

export async function startBroker() {
  const redis = await startRedis({ args: ['--appendonly', 'yes', '--appendfsync', 'always'] });
  return {
    description: 'Redis Streams, one server with AOF',
    address: redis.url,
    async kill() {
      await redis.kill();
      return redis.restart;
    },
    stop: redis.stop,
  };
}
