import { Injectable, UsePipes } from '@nestjs/common';
import { KafkaPushWorker, type KafkaEvent } from 'socle-eventbus';
import { NewOrderPipe, type NewOrder } from '../orders/order.js';
import { OrdersService } from '../orders/orders.service.js';
import { legacyTopic } from '../settings.js';

/** A worker on a topic that another system writes. A record that the pipe refuses goes to `<topic>-dlt`. */
@Injectable()
export class LegacyOrdersWorker extends KafkaPushWorker<string, NewOrder> {
  constructor(private readonly orders: OrdersService) {
    super({
      name: 'legacy-import',
      topics: [legacyTopic],
      groupId: `orders.${legacyTopic}`,
      startFrom: 'earliest',
      concurrency: 16,
    });
  }

  @UsePipes(NewOrderPipe)
  override async processEvent(order: NewOrder, event: KafkaEvent<string, NewOrder>): Promise<void> {
    // A record can come twice. It then has the same id, by which a bank can refuse a second charge.
    await this.orders.place(order, event.id);
  }
}
