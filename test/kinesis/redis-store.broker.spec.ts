import { ownRedis, rawClient } from '../redis/support.js';
import { describeRedis, redisUrl } from '../support/brokers/suites.js';
import { unique } from '../support/wait.js';
import { afterTest, startApp } from '../support/apps.js';
import { itKeepsProgress } from './store-checks.js';
import { useEmulators, worker } from './support.js';

const entry = { name: 'log', type: 'kinesis' };

describeRedis('the Redis store of the kinesis engine', () => {
  const aws = useEmulators();

  itKeepsProgress((options) => aws.options({ store: { type: 'redis', url: redisUrl }, ...options }));

  it.each([
    ['the environment', (kinesis) => ({ mode: 'kinesis', kinesis }), 'environment'],
    [
      'the environment, for an entry of engines',
      (config) => ({ engines: [{ ...entry, config }] }),
      'environment',
    ],
    ["the module's redis option", (config) => ({ engines: [{ ...entry, config }] }), 'option'],
  ])('finds Redis through %s, and names its keys as it always has', async (_, optionsWith, source) => {
    const prefix = unique('prefix');
    // The option has to win over the environment.
    const REDIS_URL = source === 'option' ? (await ownRedis()).url : redisUrl;
    Object.assign(process.env, { REDIS_URL, EVENTBUS_REDIS_PREFIX: prefix });
    afterTest(() => ['REDIS_URL', 'EVENTBUS_REDIS_PREFIX'].forEach((name) => delete process.env[name]));
    const kinesis = aws.options({ store: 'redis' });
    const redis = source === 'option' ? { url: redisUrl } : undefined;
    await startApp({ service: 'shop', redis, ...optionsWith(kinesis) }, [worker().provider]);

    const key = `${prefix}:kinesis:v1:${kinesis.streamName}:group:shop.billing:checkpoints`;
    expect(await rawClient().hkeys(key)).toContain('origin');
  });
});
