import { Injectable } from '@nestjs/common';
import { PushWorker, type BusEvent, type WorkerContext } from 'socle-eventbus';
import type { Order } from '../orders/order.js';
import { PaymentGateway } from '../orders/payment.gateway.js';

/** A worker as a method. Returning acknowledges the event; throwing retries it, and at last dead-letters it. */
@Injectable()
export class PaymentWorker {
  constructor(private readonly gateway: PaymentGateway) {}

  @PushWorker('orders.created', {
    name: 'payment',
    concurrency: 8,
    retry: { retries: 2, delayMs: 300 },
    timeoutMs: 10_000,
  })
  async charge(order: Order, event: BusEvent<Order>, context: WorkerContext): Promise<void> {
    await this.gateway.charge(order, context.signal);
    await context.publish('orders.paid', order, { key: event.key });
  }
}
