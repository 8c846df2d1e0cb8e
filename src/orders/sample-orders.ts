import { randomInt } from 'node:crypto';
import { Injectable, type OnApplicationBootstrap, type OnModuleDestroy } from '@nestjs/common';
import { EventBus } from 'socle-eventbus';
import { OrdersService } from './orders.service.js';
import { LARGE_TOTAL } from './payment.gateway.js';

/** Gives the dashboard something to show: one large order, and then a few small ones each second. */
@Injectable()
export class SampleOrders implements OnApplicationBootstrap, OnModuleDestroy {
  private timer?: NodeJS.Timeout;

  constructor(
    private readonly orders: OrdersService,
    private readonly bus: EventBus,
  ) {}

  onApplicationBootstrap(): void {
    this.place(LARGE_TOTAL + 250);
    this.timer = setInterval(() => {
      // The bus is not healthy while it drains, and new orders would only prolong that.
      if (this.bus.isHealthy() && Math.random() < 0.4) this.place(randomInt(5, 300));
    }, 100);
  }

  onModuleDestroy(): void {
    clearInterval(this.timer);
  }

  private place(total: number): void {
    // The bus logs and counts a publish that fails.
    this.orders.place({ customer: `sample-${randomInt(100)}`, total }).catch(() => {});
  }
}
