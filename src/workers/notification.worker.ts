import { Injectable, Logger } from '@nestjs/common';
import { PushWorker, type DeadLetter } from 'socle-eventbus';
import type { Order } from '../orders/order.js';

@Injectable()
export class NotificationWorker {
  private readonly logger = new Logger('Notification');

  @PushWorker('orders.paid', { name: 'receipts', concurrency: 4 })
  sendReceipt({ id, customer, total }: Order): void {
    // Sample orders would scroll the instructions off the screen.
    if (customer.startsWith('sample-')) return;
    this.logger.log(`Sent ${JSON.stringify(customer)} a receipt of ${total} for order ${id}`);
  }

  /** Each dead letter is announced on `dlq.` plus the channel of its event. */
  @PushWorker('dlq.orders.*', { name: 'alerts' })
  alertSupport({ event, worker }: DeadLetter<Order>): void {
    this.logger.warn(`Order ${event.payload.id} is stuck in ${worker}. Redrive it from the dashboard.`);
  }
}
