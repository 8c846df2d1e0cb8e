import { randomUUID } from 'node:crypto';
import { Injectable } from '@nestjs/common';
import { EventBus } from 'socle-eventbus';
import type { NewOrder, Order } from './order.js';

@Injectable()
export class OrdersService {
  constructor(private readonly bus: EventBus) {}

  async place(newOrder: NewOrder, id: string = randomUUID()): Promise<Order> {
    const order = { id, ...newOrder };
    // The key keeps the events of one order in sequence, while other orders run beside them.
    await this.bus.publish('orders.created', order, { key: id });
    return order;
  }
}
