import { appendFileSync } from 'node:fs';
import { join } from 'node:path';
import { startScript, temporaryFolder } from '../support/brokers/processes.js';
import { range } from '../support/wait.js';
import { FAULTS, planOf } from './faults.js';
import { followJournals } from './journal.js';
import { seededRandom } from './random.js';

const fullPlan = (seed) => planOf(seededRandom(seed), { isShort: false, canKillBroker: true });

describe('the plan of a chaos run', () => {
  it('follows from the seed', () => {
    expect(fullPlan(1)).toEqual(fullPlan(1));
    expect(new Set([1, 2, 3, 4, 5].map((seed) => fullPlan(seed).join())).size).toBeGreaterThan(3);
  });

  it('has every fault, whatever the seed', () => {
    for (const seed of range(50)) expect(new Set(fullPlan(seed))).toEqual(new Set(Object.keys(FAULTS)));
  });
});

describe('following the journals', () => {
  it('gives each line once, and only when it is whole', () => {
    const folder = temporaryFolder('journal');
    const append = (text) => appendFileSync(join(folder.path, 'replica0.journal'), text);
    const readOn = followJournals(folder.path);
    const entry = { writer: 'replica0', fact: 'handled', key: 'a' };
    append('handled a 0 10\nhandled a 1 2');
    expect(readOn()).toEqual([{ ...entry, sequence: 0, at: 10 }]);
    expect(readOn()).toEqual([]);
    append('0\n');
    expect(readOn()).toEqual([{ ...entry, sequence: 1, at: 20 }]);
    folder.remove();
  });
});

describe('npm run chaos', () => {
  it.each([
    [['--target', 'nowhere'], 'There is no target "nowhere"'],
    [['--seeds', '1,two'], '--seeds takes whole numbers, not "two"'],
    [['--sneeds'], "Unknown option '--sneeds'"],
  ])('refuses %j before it starts anything', async (args, complaint) => {
    const cli = startScript(join(__dirname, 'cli.ts'), args);
    const exitCode = await new Promise((resolve) => cli.child.on('close', resolve));
    expect([exitCode, cli.output()]).toEqual([2, expect.stringContaining(complaint)]);
  });
});
