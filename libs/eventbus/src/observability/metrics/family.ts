import type { Reading } from './sampler.js';

export interface Sample {
  readonly labels: Readonly<Record<string, string>>;
  readonly value: number;
  /** Marks the running totals of a summary. */
  readonly suffix?: '_sum' | '_count';
}

/** One metric, in terms that every exporter can use. Its name has no prefix and no `_total`. */
export interface Family {
  readonly name: string;
  readonly type: 'counter' | 'gauge' | 'summary';
  readonly help: string;
  readonly samples: (reading: Reading) => Sample[];
}

export function counter(name: string, help: string, samples: Family['samples']): Family {
  return { name, type: 'counter', help, samples };
}

export function gauge(name: string, help: string, samples: Family['samples']): Family {
  return { name, type: 'gauge', help, samples };
}
