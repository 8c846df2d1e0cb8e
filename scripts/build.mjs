// Compiles the library to dist/esm and dist/cjs, unless they are up to date. `npm run typecheck` checks the types.
import { spawn } from 'node:child_process';
import { createHash } from 'node:crypto';
import { once } from 'node:events';
import { existsSync, mkdirSync, readdirSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';

const LIBRARY = 'libs/eventbus';
const STAMP = 'dist/inputs.sha256';
const require = createRequire(import.meta.url);

function hashOfInputs() {
  const sources = readdirSync(LIBRARY, { recursive: true })
    .map((name) => join(LIBRARY, name))
    .filter((path) => statSync(path).isFile())
    .sort();
  const hash = createHash('sha256');
  for (const path of [...sources, 'tsconfig.json', 'package-lock.json', 'scripts/build.mjs'])
    hash.update(`\0${path}\0`).update(readFileSync(path));
  return hash.digest('hex');
}

/** Resolves with whether it succeeded. */
async function compile(folder, module, type) {
  const tsc = require.resolve('typescript/bin/tsc');
  const args = ['-p', `${LIBRARY}/tsconfig.lib.json`, '--noCheck', '--module', module, '--outDir', folder];
  const [status] = await once(spawn(process.execPath, [tsc, ...args], { stdio: 'inherit' }), 'exit');
  if (status !== 0) return false;
  writeFileSync(`${folder}/package.json`, `${JSON.stringify({ type })}\n`);
  // The dashboard ships as strings, so that it survives an app's bundler.
  const { dashboardFiles } = require(`../${LIBRARY}/src/admin/dashboard/files.js`);
  const target = type === 'module' ? 'export const dashboardFiles' : 'exports.dashboardFiles';
  mkdirSync(`${folder}/admin/dashboard`, { recursive: true });
  writeFileSync(
    `${folder}/admin/dashboard/files.js`,
    `${target} = () => (${JSON.stringify(dashboardFiles(), null, 2)});\n`,
  );
  return true;
}

// For `npm pack` in a fresh clone.
if (!existsSync('node_modules/typescript')) await import('./install.mjs');

// npm runs this twice when it installs from a git URL.
const inputs = hashOfInputs();
if (!existsSync(STAMP) || readFileSync(STAMP, 'utf8') !== inputs) {
  rmSync('dist', { recursive: true, force: true });
  const results = await Promise.all([
    compile('dist/esm', 'es2022', 'module'),
    compile('dist/cjs', 'commonjs', 'commonjs'),
  ]);
  if (results.every(Boolean)) writeFileSync(STAMP, inputs);
  else process.exitCode = 1;
}
