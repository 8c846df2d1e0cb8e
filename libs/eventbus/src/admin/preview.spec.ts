import fc from 'fast-check';
import { Preview } from './preview.js';

const SEEDED = { seed: 1, numRuns: 300 };
const throwing = () => {
  throw new Error('No');
};

describe('Preview', () => {
  it('leaves JSON that fits as it is', () => {
    fc.assert(
      fc.property(fc.jsonValue({ maxDepth: 6 }), (value) => {
        const preview = new Preview(1e9);
        expect([JSON.stringify(preview.of(value)), preview.truncated]).toEqual([
          JSON.stringify(value),
          false,
        ]);
      }),
      SEEDED,
    );
  });

  it('makes small JSON of anything', () => {
    const kinds = {
      withBigInt: true,
      withDate: true,
      withMap: true,
      withSet: true,
      withTypedArray: true,
      withNullPrototype: true,
    };
    fc.assert(
      fc.property(fc.array(fc.anything(kinds), { minLength: 30 }), (value) => {
        expect(JSON.stringify(new Preview(200).of(value)).length).toBeLessThan(1_200);
      }),
      SEEDED,
    );
  });

  it.each([
    ['text bytes', Buffer.from('{broken'), { $bytes: 7, utf8: '{broken' }],
    ['a Map and a Set', new Map([[1, new Set([NaN])]]), { $map: [[1, { $set: ['[NaN]'] }]] }],
    ['an Error', new TypeError('No'), { name: 'TypeError', message: 'No' }],
    ['what toJSON gives', { password: 'x', toJSON: () => ({ id: 1 }) }, { id: 1 }],
    [
      'a getter that throws',
      Object.defineProperty({ a: 1 }, 'b', { get: throwing, enumerable: true }),
      { a: 1, b: '[unreadable]' },
    ],
    ['a proxy that throws', new Proxy({}, { has: throwing }), '[unreadable]'],
  ])('shows %s', (_, value, shown) => {
    expect(new Preview(1_000).of(value)).toEqual(shown);
  });

  const nest = (depth, wrap) => Array.from({ length: depth }).reduce(wrap, 0);

  it.each([
    ['deep', nest(100_000, (inner) => [inner])],
    ['shared at every level', nest(30, (inner) => ({ a: inner, b: inner }))],
    ['sparse', new Array(1e9)],
    ['binary', Buffer.alloc(1e7, 0xff)],
  ])('cuts a value that is huge because it is %s', (_, value) => {
    const preview = new Preview(1_000);
    expect(JSON.stringify(preview.of(value)).length).toBeLessThan(2_000);
    expect(preview.truncated).toBe(true);
  });
});
