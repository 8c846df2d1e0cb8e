import { Redis } from 'ioredis';
import { afterTest, recordingLogger, startBus } from '../support/apps.js';
import { startRedis } from '../support/brokers/redis.js';
import { redisUrl } from '../support/brokers/suites.js';
import { startProxy } from '../support/proxy.js';
import { unique, waitFor } from '../support/wait.js';

/** A plain client, to look at Redis as another program would. */
export function rawClient(url = redisUrl) {
  const client = new Redis(url, { protocol: 2, retryStrategy: () => 20 }).on('error', () => {});
  afterTest(() => client.disconnect());
  return client;
}

/** A Redis that the test may break. */
export async function ownRedis(...args) {
  const server = await startRedis({ args });
  afterTest(() => server.stop());
  return server;
}

export async function proxyTo(server) {
  const proxy = await startProxy(server.port);
  afterTest(() => proxy.stop());
  return { ...proxy, url: `redis://127.0.0.1:${proxy.port}` };
}

/** Starts buses that share a server and a prefix of their own, as the replicas of a service do. */
export function deployment(mode, shared = {}) {
  const redis = { url: redisUrl, prefix: unique('test'), ...shared };
  const { lines, logger } = recordingLogger();
  return {
    redis,
    logs: lines,
    key: (path) => `${redis.prefix}:v1:${path}`,
    start: (own = {}, options = {}) =>
      startBus({ mode, service: 'shop', logger, redis: { ...redis, ...own }, ...options }),
  };
}

/** Subscribes, and resolves with the list that the payloads are added to. */
export async function collect(bus, pattern, options = {}) {
  const payloads = [];
  await bus.subscribe(pattern, (event) => void payloads.push(event.payload), options).ready;
  return payloads;
}

export function publishAll(bus, channel, payloads, keyOf = () => undefined) {
  return Promise.all(payloads.map((payload) => bus.publish(channel, payload, { key: keyOf(payload) })));
}

export const engineOf = (bus) => Object.values(bus.getEngineStats())[0];
export const workerOf = (bus) => bus.getSubscriptionStats()[0];
export const feedOf = (bus) => workerOf(bus).feeds[0];
export const lostBy = (bus) => engineOf(bus).droppedByReason.lost;
export const sorted = (numbers) => numbers.toSorted((a, b) => a - b);

/** Waits until each bus reads exactly its share of the partitions. */
export function settled(buses, partitions = 8) {
  return waitFor(() => {
    const feeds = buses.map((bus) => feedOf(bus));
    const counts = feeds.map((feed) => feed.partitions);
    return (
      feeds.every(({ state }) => state === 'reading') &&
      counts.reduce((sum, count) => sum + count) === partitions &&
      Math.max(...counts) - Math.min(...counts) <= 1
    );
  });
}
