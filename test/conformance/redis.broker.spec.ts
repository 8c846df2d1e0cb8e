import { describeRedis, redisUrl } from '../support/brokers/suites.js';
import { itConforms } from './support.js';

describeRedis('on Redis', () => {
  describe.each(['redis', 'redis-streams'])('the %s engine', (mode) => {
    itConforms((prefix) => ({ mode, redis: { url: redisUrl || undefined, prefix } }));
  });
});
