// The checker imports nothing. It knows only what publishers and handlers wrote down, and when each fault began.

/** What a duplicate can be put down to. */
export const CAUSES = ['restart', 'rebalance', 'crash', 'freeze', 'broker'];
export const MAX_DUPLICATE_SHARE = 0.05;

const nameOf = ({ key, sequence }) => `${key}#${sequence}`;

/**
 * `entries` are `{ fact, key, sequence, at }`, in any order. `phases` are `{ cause, at }`, oldest first:
 * each lasts until the next, and is charged with the duplicates handled in it.
 */
export function check(entries, phases) {
  const having = (wanted) => entries.filter(({ fact }) => fact === wanted);
  const acknowledged = new Set(having('acknowledged').map(nameOf));
  const rejected = new Set(having('rejected').map(nameOf));
  const duplicates = Object.fromEntries(CAUSES.map((cause) => [cause, 0]));
  const handled = new Set();
  const highest = new Map();
  const outOfOrder = [];
  const unknown = [];

  for (const delivery of having('handled').sort((a, b) => a.at - b.at)) {
    const name = nameOf(delivery);
    if (handled.has(name)) {
      duplicates[(phases.findLast(({ at }) => at <= delivery.at) ?? phases[0]).cause]++;
      continue;
    }
    handled.add(name);
    // A rejected publish may have reached the broker or not, and at any time, so it has no place in the order.
    if (rejected.has(name)) continue;
    if (!acknowledged.has(name)) unknown.push(name);
    else if (delivery.sequence < highest.get(delivery.key)) outOfOrder.push(name);
    else highest.set(delivery.key, delivery.sequence);
  }

  const lost = [...acknowledged].filter((name) => !handled.has(name));
  return { acknowledged: acknowledged.size, rejected: rejected.size, lost, outOfOrder, unknown, duplicates };
}

/** Why the run has failed. It has passed if there is no reason. */
export function violations({ acknowledged, lost, outOfOrder, unknown, duplicates }, minEvents) {
  const some = (names, what) =>
    names.length > 0 && `${names.length} ${what}, such as ${names.slice(0, 5).join(', ')}`;
  const repeats = CAUSES.reduce((sum, cause) => sum + duplicates[cause], 0);
  return [
    some(lost, 'lost'),
    some(outOfOrder, 'out of order'),
    some(unknown, 'handled but never published'),
    duplicates.restart > 0 && `${duplicates.restart} repeated by a graceful restart`,
    repeats > acknowledged * MAX_DUPLICATE_SHARE &&
      `${repeats} duplicates, over ${MAX_DUPLICATE_SHARE * 100}%`,
    acknowledged < minEvents && `only ${acknowledged} of ${minEvents} publishes acknowledged`,
  ].filter(Boolean);
}
