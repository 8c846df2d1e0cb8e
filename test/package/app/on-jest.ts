import { checks } from './checks.js';
import './main.js';

// The example has only begun by now: it prints once its app has started.
const printed = new Promise((resolve) => (console.log = resolve));

it("runs the README's example", async () => expect(await printed).toEqual(expect.any(String)), 60_000);

for (const [name, check] of Object.entries(checks)) it(name, check, 60_000);
