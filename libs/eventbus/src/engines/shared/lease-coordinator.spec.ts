import fc from 'fast-check';
import { check } from '../../../../../test/support/properties.js';
import { fairShare } from './lease-coordinator.js';

describe('fairShare', () => {
  it('deals out every partition evenly, in whatever order each member lists the others', () => {
    const members = fc.uniqueArray(fc.string(), { minLength: 1, maxLength: 20 });
    check(
      fc.property(fc.string(), fc.nat(100), members, (pool, count, ids) => {
        const shares = ids.map((id) =>
          fairShare(pool, count, [id, ...ids.filter((other) => other !== id)], id),
        );
        expect(shares.reduce((sum, share) => sum + share)).toBe(count);
        expect(Math.max(...shares) - Math.min(...shares)).toBeLessThanOrEqual(1);
      }),
    );
  });

  it('spreads pools of one partition over the members', () => {
    const ids = ['a', 'b', 'c'];
    const pools = Array.from({ length: 90 }, (_, index) => `topic-${index}`);
    for (const id of ids)
      expect(pools.filter((pool) => fairShare(pool, 1, ids, id) === 1).length).toBeGreaterThan(15);
  });
});
