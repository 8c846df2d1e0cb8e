import { createEventBus } from 'socle-eventbus';

/** A replica in a process of its own, to be killed or frozen. It reports each event, and never finishes "hang". */
const bus = createEventBus({ mode: 'redis-streams', redis: JSON.parse(process.argv[2]), logger: console });
const subscription = bus.subscribe(
  'orders.*',
  ({ payload }) => {
    process.send({ payload });
    if (payload === 'hang') return new Promise(() => {});
  },
  { group: 'billing' },
);
void bus
  .start()
  .then(() => subscription.ready)
  .then(() => process.send({ isReady: true }));
