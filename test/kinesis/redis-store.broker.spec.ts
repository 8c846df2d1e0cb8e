import { Redis } from 'ioredis';
import { describeRedis, redisUrl } from '../support/brokers/suites.js';
import { unique } from '../support/wait.js';
import { afterTest } from '../support/apps.js';
import { itKeepsProgress } from './store-checks.js';
import { startReplica, useEmulators, worker } from './support.js';

describeRedis('the Redis store of the kinesis engine', () => {
  const aws = useEmulators();

  itKeepsProgress((options) => aws.options({ store: { type: 'redis', url: redisUrl }, ...options }));

  it('finds Redis through the environment, and names its keys as it always has', async () => {
    const prefix = unique('prefix');
    Object.assign(process.env, { REDIS_URL: redisUrl, EVENTBUS_REDIS_PREFIX: prefix });
    afterTest(() => ['REDIS_URL', 'EVENTBUS_REDIS_PREFIX'].forEach((name) => delete process.env[name]));
    const redis = new Redis(redisUrl);
    afterTest(() => redis.quit());
    const kinesis = aws.options({ store: 'redis' });
    await startReplica(kinesis, [worker()]);

    const key = `${prefix}:kinesis:v1:${kinesis.streamName}:group:shop.billing:checkpoints`;
    expect(await redis.hkeys(key)).toContain('origin');
  });
});
