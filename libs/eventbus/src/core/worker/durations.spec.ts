import fc from 'fast-check';
import { check } from '../../../../../test/support/properties.js';
import { Durations } from './durations.js';

describe('Durations', () => {
  it('gives quantiles within 7% of the true ones', () => {
    const samples = fc.array(fc.double({ min: 0.05, max: 2_000_000, noNaN: true }), {
      minLength: 1,
      maxLength: 200,
    });
    check(
      fc.property(samples, fc.constantFrom(0.5, 0.9, 0.99), (times, quantile) => {
        const durations = new Durations();
        for (const ms of times) durations.add(ms);
        const exact = times.toSorted((a, b) => a - b)[Math.ceil(quantile * times.length) - 1];
        expect(Math.abs(durations.quantileMs(quantile) / exact - 1)).toBeLessThan(0.07);
      }),
    );
  });

  it('leaves out what came before a snapshot', () => {
    const durations = new Durations();
    durations.add(5_000);
    const snapshot = durations.snapshot();
    expect(durations.quantileMs(0.99, snapshot)).toBeUndefined();
    durations.add(1);
    expect(durations.quantileMs(0.99, snapshot)).toBeCloseTo(1, 1);
  });
});
