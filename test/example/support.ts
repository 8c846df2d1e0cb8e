import { join } from 'node:path';
import { afterTest } from '../support/apps.js';
import { startScript } from '../support/brokers/processes.js';
import { waitFor } from '../support/wait.js';

/** Runs the example in a process of its own, until the test ends. */
export function runExample(env) {
  const example = startScript(join(__dirname, '../../src/main.ts'), [], {
    env: { PORT: '0', NO_COLOR: '1', ...env },
  });
  afterTest(() => example.kill());
  return example;
}

/** Finds the running example by the link that it prints. */
export async function startExample(env = {}) {
  const example = runExample(env);
  const link = await waitFor(
    () => {
      if (example.hasExited()) throw new Error(`The example ended:\n${example.output()}`);
      return /(http:\S+\/ui\S*)\n/.exec(example.output())?.[1];
    },
    { timeoutMs: 50_000 },
  );
  const { origin, hash } = new URL(link);
  const token = env.EVENTBUS_ADMIN_TOKEN ?? hash.replace('#token=', '');

  const request = (path, body) =>
    fetch(origin + path, {
      method: body === undefined ? 'GET' : 'POST',
      headers: { authorization: `Bearer ${token}`, 'content-type': 'application/json' },
      body: JSON.stringify(body),
    });
  const admin = async (path, body) => (await request(`/admin/eventbus/${path}`, body)).json();
  return {
    ...example,
    link,
    request,
    admin,
    deadLetters: (count) =>
      waitFor(
        async () => {
          const { items } = await admin('dead-letters');
          return items?.length === count && items;
        },
        { intervalMs: 100 },
      ),
    printed: (text) => waitFor(() => example.output().includes(text)),
    /** Resolves with the counts that the audit worker logs once it has drained. */
    async terminate() {
      await example.kill('SIGTERM');
      const [, counts] = await waitFor(() => /Events in this run: (.*)/.exec(example.output()));
      return JSON.parse(counts);
    },
  };
}
