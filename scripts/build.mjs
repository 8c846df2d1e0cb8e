// Compiles the library twice, to dist/esm and dist/cjs.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { rmSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';

const tsc = createRequire(import.meta.url).resolve('typescript/bin/tsc');

async function compile(folder, module, type) {
  const args = ['-p', 'libs/eventbus/tsconfig.lib.json', '--module', module, '--outDir', folder];
  const [status] = await once(spawn(process.execPath, [tsc, ...args], { stdio: 'inherit' }), 'exit');
  if (status !== 0) process.exitCode = 1;
  else writeFileSync(`${folder}/package.json`, `${JSON.stringify({ type })}\n`);
}

rmSync('dist', { recursive: true, force: true });
await Promise.all([compile('dist/esm', 'es2022', 'module'), compile('dist/cjs', 'commonjs', 'commonjs')]);
