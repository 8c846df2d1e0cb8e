import { Fifo } from './fifo.js';

/** A map that forgets its oldest key when it is full. */
export class BoundedCache<K, V> {
  private readonly entries = new Map<K, V>();
  // Asking a Map for its first key scans past every deleted one, so the order is kept here.
  private order = new Fifo<K>();

  constructor(private readonly capacity: number) {}

  get(key: K): V | undefined {
    return this.entries.get(key);
  }

  set(key: K, value: V): void {
    if (!this.entries.has(key)) {
      if (this.order.size >= this.capacity) this.entries.delete(this.order.shift() as K);
      this.order.push(key);
    }
    this.entries.set(key, value);
  }

  clear(): void {
    this.entries.clear();
    this.order = new Fifo();
  }
}
