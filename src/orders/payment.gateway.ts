import { setTimeout as delay } from 'node:timers/promises';
import { Injectable } from '@nestjs/common';
import type { Order } from './order.js';

export const LARGE_TOTAL = 1_000;

/**
 * Plays a bank. Now and then an order fails once, which a retry mends. A large order fails three times,
 * which is every attempt that the payment worker has, and then passes, so its redrive succeeds.
 */
@Injectable()
export class PaymentGateway {
  private readonly failures = new Map<string, number>();

  async charge({ id, total }: Order, signal: AbortSignal): Promise<void> {
    await delay(50 + Math.random() * 250, undefined, { signal });
    const failures = this.failures.get(id) ?? 0;
    if (total >= LARGE_TOTAL ? failures < 3 : failures === 0 && Math.random() < 0.015) {
      this.failures.set(id, failures + 1);
      throw new Error(`The bank is busy and did not take the charge of ${total}`);
    }
    this.failures.delete(id);
  }
}
