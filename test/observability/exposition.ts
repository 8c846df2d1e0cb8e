import { spawnSync } from 'node:child_process';
import { isOnPath } from '../support/brokers/processes.js';
import { describeIf } from '../support/brokers/suites.js';

export const describePromtool = describeIf(isOnPath('promtool'), 'promtool');

/** Runs promtool, and gives what it printed only if it failed. */
export function promtoolComplaints(args, input = undefined) {
  const { status, stdout, stderr } = spawnSync('promtool', args, { input, encoding: 'utf8' });
  return status === 0 ? undefined : `${status}: ${stdout}${stderr}`;
}

/** The values of a scrape, by series as written: `name{label="value"}`. */
export function seriesOf(text) {
  const lines = text.split('\n').filter((line) => line !== '' && !line.startsWith('#'));
  return Object.fromEntries(
    lines.map((line) => /^(.*) (\S+)$/.exec(line)).map(([, key, value]) => [key, Number(value)]),
  );
}
