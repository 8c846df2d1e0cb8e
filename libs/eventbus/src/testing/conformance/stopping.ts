import assert from 'node:assert/strict';
import { END, range, traitsOf, type Check } from './trial.js';

export const stoppingChecks: Check[] = [
  {
    name: 'sends the publishes that are under way at a stop, and refuses later ones',
    async run(trial) {
      const bus = await trial.start();
      const inbox = await trial.listen(traitsOf(bus).broker ? await trial.start() : bus, trial.channel);
      await Promise.all([trial.publish(bus, [...range(0, 50), END]), bus.stop()]);
      assert.deepEqual(await trial.upToEnd(inbox), range(0, 50));
      await assert.rejects(bus.publish(trial.channel, 'late'), { code: 'BUS_STOPPED' });
    },
  },
  {
    name: 'closes without an error: unused, reading, or still subscribing',
    async run(trial) {
      await trial.create().stop();

      const reading = await trial.start();
      await trial.listen(reading, trial.channel, trial.member(reading));
      await reading.stop();
      assert.equal(reading.isHealthy(), false);

      const subscribing = await trial.start();
      subscribing.subscribe(trial.channel, () => {}, trial.member(subscribing));
      await subscribing.stop();
      assert.deepEqual(
        trial.log.filter((line) => line.startsWith('error')),
        [],
      );
    },
  },
];
