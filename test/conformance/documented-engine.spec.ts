import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { transformSync } from '@swc/core';
import * as library from 'socle-eventbus';
import * as workerThreads from 'node:worker_threads';
import { itConforms } from './support.js';

const page = readFileSync(join(__dirname, '../../docs/custom-engines.md'), 'utf8');

/** Runs the page's own code block. */
function loadEngine() {
  const blocks = Array.from(page.matchAll(/^```ts\n(.*?)^```$/gms), ([, code]) => code);
  const source = blocks.find((code) => code.includes('export const threadEngine'));
  const { code } = transformSync(source, {
    jsc: { parser: { syntax: 'typescript' }, target: 'es2022' },
    module: { type: 'commonjs' },
  });
  const modules = { 'socle-eventbus': library, 'node:worker_threads': workerThreads };
  const exported = {};
  new Function('exports', 'require', code)(exported, (name) => modules[name]);
  return exported.threadEngine;
}

describe('the engine that docs/custom-engines.md builds', () => {
  const engineTypes = { threads: loadEngine() };
  const optionsOf = (config) => ({ engineTypes, engines: [{ name: 'local', type: 'threads', config }] });

  itConforms((namespace) => optionsOf({ name: namespace }));

  it('refuses a wrong config, and says where it stands', () => {
    expect(() => library.createEventBus(optionsOf({ name: 7 }))).toThrow('engines[0].config.name');
  });

  it('is refused when its factory is async, or takes the name of a built-in type', () => {
    const threads = async (...args) => engineTypes.threads(...args);
    const options = { ...optionsOf({ name: 7 }), engineTypes: { threads } };
    expect(() => library.createEventBus(options)).toThrow('engineTypes["threads"] returned a promise');
    expect(() => library.createEventBus({ engineTypes: { in_memory: threads } })).toThrow('built-in type');
  });
});
