// Compiles the library twice, to dist/esm and dist/cjs.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdirSync, rmSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';

const require = createRequire(import.meta.url);
const tsc = require.resolve('typescript/bin/tsc');
const { dashboardFiles } = require('../libs/eventbus/src/admin/dashboard/files.js');

async function compile(folder, module, type) {
  const args = ['-p', 'libs/eventbus/tsconfig.lib.json', '--module', module, '--outDir', folder];
  const [status] = await once(spawn(process.execPath, [tsc, ...args], { stdio: 'inherit' }), 'exit');
  if (status !== 0) return void (process.exitCode = 1);
  writeFileSync(`${folder}/package.json`, `${JSON.stringify({ type })}\n`);
  // The dashboard ships as strings, so that it survives an app's bundler.
  const target = type === 'module' ? 'export const dashboardFiles' : 'exports.dashboardFiles';
  mkdirSync(`${folder}/admin/dashboard`, { recursive: true });
  writeFileSync(
    `${folder}/admin/dashboard/files.js`,
    `${target} = () => (${JSON.stringify(dashboardFiles(), null, 2)});\n`,
  );
}

rmSync('dist', { recursive: true, force: true });
await Promise.all([compile('dist/esm', 'es2022', 'module'), compile('dist/cjs', 'commonjs', 'commonjs')]);
