import { execFile } from 'node:child_process';

const TIMEOUT_MS = 600_000;

/** Settings of the bus, and those that `npm run` passes on about this checkout, must not reach the apps. */
const INHERITED = Object.entries(process.env).filter(
  ([name]) =>
    !/^(EVENTBUS_|KAFKA_|REDIS_|NODE_PATH$|NODE_ENV$|GIT_(DIR|INDEX_FILE|WORK_TREE)$|npm_(package|lifecycle)_|npm_config_local_prefix$)/.test(
      name,
    ),
);

/** Resolves with what the command printed. */
export function run(cwd, command, ...args) {
  const options = {
    cwd,
    env: Object.fromEntries(INHERITED),
    timeout: TIMEOUT_MS,
    maxBuffer: 64 * 1024 * 1024,
  };
  return new Promise((resolve, reject) => {
    execFile(command, args, options, (error, stdout, stderr) => {
      if (!error) return resolve(stdout);
      reject(new Error(`${[command, ...args].join(' ')} failed:\n${stdout}${stderr}`));
    });
  });
}

export function npmInstall(cwd, ...packages) {
  return run(
    cwd,
    'npm',
    'install',
    '--prefer-offline',
    '--no-audit',
    '--no-fund',
    '--loglevel=error',
    ...packages,
  );
}
