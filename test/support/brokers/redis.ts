import { existsSync, mkdirSync, readdirSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { waitFor } from '../wait.js';
import { CACHE, freePorts, isOnPath, run, startProcess, temporaryFolder } from './processes.js';

const UNPACKED = join(CACHE, 'redis');
const UNPACKED_SERVER = join(UNPACKED, 'usr/bin/redis-server');

/** Uses `redis-server` from PATH. Failing that, on Debian, it unpacks the packages into the cache, without root. */
export async function installRedis() {
  if (isOnPath('redis-server')) return { command: 'redis-server', env: process.env };
  if (!existsSync(UNPACKED_SERVER)) {
    if (!isOnPath('apt-get')) throw new Error('redis-server is not on PATH');
    mkdirSync(join(UNPACKED, 'lists/partial'), { recursive: true });
    const settings = [
      `Dir::State::lists=${UNPACKED}/lists`,
      `Dir::Cache=${UNPACKED}/cache`,
      'Debug::NoLocking=1',
    ];
    const apt = (...args) =>
      run('apt-get', [...settings.flatMap((each) => ['-o', each]), ...args], { cwd: UNPACKED });
    await apt('update');
    await apt('download', 'redis-tools', 'liblzf1', 'libjemalloc2', 'libatomic1');
    for (const file of readdirSync(UNPACKED).filter((name) => name.endsWith('.deb')))
      await run('dpkg', ['-x', file, '.'], { cwd: UNPACKED });
    // The server and its checker are one program, which goes by the name it is called with.
    symlinkSync('redis-check-rdb', UNPACKED_SERVER);
  }
  const libraries = readdirSync(join(UNPACKED, 'usr/lib')).map((name) => join(UNPACKED, 'usr/lib', name));
  return { command: UNPACKED_SERVER, env: { ...process.env, LD_LIBRARY_PATH: libraries.join(':') } };
}

/** Starts Redis on a free loopback port. It keeps nothing on disk unless `args` says so. */
export async function startRedis({ args = [] } = {}) {
  const { command, env } = await installRedis();
  const folder = temporaryFolder('redis');
  const [port] = await freePorts(1);
  let server;
  const start = async () => {
    server = startProcess(
      command,
      ['--bind', '127.0.0.1', '--port', String(port), '--dir', folder.path, '--save', '', ...args],
      { env },
    );
    await waitFor(() => /ready to accept connections/i.test(server.output()) || server.hasExited());
    if (server.hasExited()) throw new Error(`Redis did not start:\n${server.output()}`);
  };
  await start();
  return {
    port,
    url: `redis://127.0.0.1:${port}`,
    kill: (signal = 'SIGKILL') => server.kill(signal),
    restart: start,
    async stop() {
      await server.kill();
      folder.remove();
    },
  };
}
