import { createHash } from 'node:crypto';

/** The same seed gives the same draws. */
export function seededRandom(seed) {
  let draws = 0;
  const below = (bound) => createHash('sha1').update(`${seed}/${draws++}`).digest().readUInt32BE() % bound;
  return {
    below,
    pick: (items) => items[below(items.length)],
    shuffle(items) {
      const left = [...items];
      return items.map(() => left.splice(below(left.length), 1)[0]);
    },
  };
}
