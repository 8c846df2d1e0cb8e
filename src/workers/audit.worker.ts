import { Logger } from '@nestjs/common';
import { AbstractPushWorker, PushWorker, type BusEvent } from 'socle-eventbus';
import type { Order } from '../orders/order.js';

/** A worker as a class, which gives it lifecycle hooks. */
@PushWorker('orders.*', { name: 'audit' })
export class AuditWorker extends AbstractPushWorker<Order> {
  private readonly counts: Record<string, number> = {};

  processEvent(_order: Order, { channel }: BusEvent<Order>): void {
    this.counts[channel] = (this.counts[channel] ?? 0) + 1;
  }

  protected override onStopped(): void {
    new Logger('Audit').log(`Events in this run: ${JSON.stringify(this.counts)}`);
  }
}
