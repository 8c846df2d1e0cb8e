import type { Delivery } from '../subscribers/delivery.js';
import type { SubscriberSpec } from '../subscribers/subscriber.js';

/** Makes the function that says which lane a delivery belongs to, if any. */
export function laneKeyReader({
  options,
  native,
}: SubscriberSpec): (delivery: Delivery) => string | undefined {
  const { ordering = 'key' } = options;
  if (ordering === 'none') return () => undefined;
  if (ordering === 'channel') return ({ event }) => event.channel;
  if (ordering === 'key')
    return native ? ({ record }) => record && native.keyOf(record) : ({ event }) => event.key;
  return (delivery) => {
    if (delivery.verdict) return undefined;
    try {
      return ordering(delivery.event)?.toString();
    } catch (error) {
      // Without its lane the event cannot be run in order.
      delivery.verdict = { reason: 'invalid', error };
      return undefined;
    }
  };
}
