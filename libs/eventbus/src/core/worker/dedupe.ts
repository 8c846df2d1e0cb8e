import type { DedupeStore } from '../config/worker-options.js';
import { BoundedCache } from '../util/bounded-cache.js';

/** The ids that one worker has completed. When it is full the oldest is forgotten early. */
export class MemoryDedupeStore implements DedupeStore {
  private readonly expiries: BoundedCache<string, number>;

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
