import type { DedupeStore } from '../config/worker-options.js';
import { EventBusError } from '../errors.js';
import { quote } from '../logger.js';
import type { SubscriberSpec } from '../subscribers/subscriber.js';
import { BoundedCache } from '../util/bounded-cache.js';

/** The ids that one worker has completed. When it is full the oldest is forgotten early. */
export class MemoryDedupeStore implements DedupeStore {
  private readonly expiries: BoundedCache<number>;

  constructor(maxEntries: number) {
    this.expiries = new BoundedCache(maxEntries);
  }

  has(_group: string, id: string): boolean {
    return (this.expiries.get(id) ?? 0) > Date.now();
  }

  add(_group: string, id: string, windowMs: number): void {
    this.expiries.set(id, Date.now() + windowMs);
  }
}

/** A store outside the process must not let one handler's work stand for another's. */
export function checkSharable({ name, kind, options }: SubscriberSpec): void {
  const refuse = (why: string): never => {
    throw new EventBusError('INVALID_OPTION', `${quote(name)} cannot use a shared dedupe store: ${why}.`);
  };
  if (options.broadcast)
    refuse("with broadcast, one instance would hide events from the others. Use store: 'memory'");
  if (kind !== 'worker' && (options.name ?? options.group) === undefined)
    refuse('give it a name or a group first');
}
