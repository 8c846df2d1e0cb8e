// Installs the dependencies when they are missing or stale, so that a fresh clone needs no step of its own.
import { spawnSync } from 'node:child_process';
import { statSync } from 'node:fs';

const modified = (file) => statSync(file, { throwIfNoEntry: false })?.mtimeMs ?? 0;

if (modified('node_modules/.package-lock.json') < modified('package-lock.json')) {
  const { status } = spawnSync(
    'npm ci --include=dev --ignore-scripts --no-audit --no-fund --loglevel=error',
    { stdio: 'inherit', shell: true },
  );
  process.exitCode = status ?? 1;
}
