import { quantile } from './support/workload.js';

const UNITS = {
  rate: '/s',
  medianMs: 'ms median',
  p99Ms: 'ms p99',
  nsPerEvent: 'ns',
  heapMb: 'MB',
  idleCpuPercent: '% of a core idle',
};

export const rounded = (value) => value.toLocaleString('en-US', { maximumSignificantDigits: 3 });

/**
 * Reduces the rounds of a case to medians. A ratio above 1 always means that the first entry is
 * ahead: its rate over the other's, or the other's time or size over its own.
 */
export function summarise({ title, figures = ['rate'] }, entries, rounds) {
  const medianOf = (index, figure) =>
    quantile(
      rounds.map((round) => round[index][figure]),
      0.5,
    );
  const rows = entries.map(({ label, goal }, index) => {
    const values = figures.map((figure) => medianOf(index, figure));
    const ratios = figures.map((figure, at) =>
      figure === 'rate' ? medianOf(0, figure) / values[at] : values[at] / medianOf(0, figure),
    );
    return {
      label,
      values,
      goal,
      ratios: index === 0 ? [] : ratios,
      isMet: goal === undefined || ratios.every((ratio) => ratio >= goal),
    };
  });
  return { title, figures, rows };
}

export const TABLE_HEAD = '| Work | Contender | Median | Ratio | Goal |\n| --- | --- | --- | --- | --- |';

export function tableRows({ title, figures, rows }) {
  const line = ({ label, values, ratios, goal, isMet }, index) => [
    index === 0 ? title : '',
    label,
    values.map((value, at) => `${rounded(value)} ${UNITS[figures[at]]}`).join(', '),
    ratios.map((ratio) => `${rounded(ratio)}x`).join(', '),
    goal === undefined ? '' : `${Number(goal.toFixed(2))}x, ${isMet ? 'met' : '**missed**'}`,
  ];
  return rows.map((row, index) => `| ${line(row, index).join(' | ')} |`).join('\n');
}
