// Installs the package as its users do, outside the checkout, and runs it there. It needs the npm registry.
// With --keep, the apps are left behind for a closer look.
// To build from a git URL, npm installs every devDependency. Only those that the build needs are left in the
// repository under test, which saves minutes. With --all-tools, none is taken out.
import assert from 'node:assert/strict';
import {
  cpSync,
  existsSync,
  mkdtempSync,
  readdirSync,
  readFileSync,
  rmSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import { tmpdir } from 'node:os';
import { join, relative } from 'node:path';
import { fileURLToPath, pathToFileURL } from 'node:url';
import { APPS, createApp, findNode } from './apps.mjs';
import { npmInstall, run } from './shell.mjs';

const NODE_MAJORS = [20, 24];
const BUILD_NEEDS = [
  'typescript',
  '@types/node',
  '@nestjs/common',
  '@nestjs/core',
  'reflect-metadata',
  'rxjs',
];
const ROOT = fileURLToPath(new URL('../..', import.meta.url));
const WORK = mkdtempSync(join(tmpdir(), 'socle-eventbus-package-'));
const SOURCE = join(WORK, 'source');
const manifest = JSON.parse(readFileSync(join(ROOT, 'package.json'), 'utf8'));
const totals = { passed: 0, failed: 0 };

/** Reports one check, and resolves with whether it passed. */
async function check(name, body) {
  try {
    await body();
    totals.passed++;
    console.log(`ok      ${name}`);
    return true;
  } catch (error) {
    totals.failed++;
    console.log(`FAILED  ${name}\n${error.message}\n`);
    return false;
  }
}

/** A repository of the files as they are now, committed or not, so that the checkout's dist/ is left alone. */
async function copySource() {
  const listed = await run(ROOT, 'git', 'ls-files', '-z', '--cached', '--others', '--exclude-standard');
  for (const file of listed.split('\0'))
    if (file && existsSync(join(ROOT, file))) cpSync(join(ROOT, file), join(SOURCE, file));
  if (!process.argv.includes('--all-tools')) {
    const devDependencies = Object.fromEntries(
      BUILD_NEEDS.map((name) => [name, manifest.devDependencies[name]]),
    );
    writeFileSync(join(SOURCE, 'package.json'), JSON.stringify({ ...manifest, devDependencies }, null, 2));
  }
  const settings = ['user.name=check', 'user.email=check@example.com', 'commit.gpgsign=false'];
  const git = (...args) => run(SOURCE, 'git', ...settings.flatMap((each) => ['-c', each]), ...args);
  await git('init', '--quiet');
  await git('add', '--all');
  await git('commit', '--quiet', '--message', 'Source');
  symlinkSync(join(ROOT, 'node_modules'), join(SOURCE, 'node_modules'));
  // The build replaces it if it is stale.
  if (existsSync(join(ROOT, 'dist'))) cpSync(join(ROOT, 'dist'), join(SOURCE, 'dist'), { recursive: true });
}

async function pack() {
  await run(SOURCE, 'npm', 'pack', '--pack-destination', WORK);
  return join(WORK, `${manifest.name}-${manifest.version}.tgz`);
}

async function checkTarball(tarball) {
  const tool = (name, ...args) => run(WORK, join(ROOT, 'node_modules/.bin', name), ...args);
  await check('publint is clean', () => tool('publint', 'run', tarball, '--strict'));
  await check('are-the-types-wrong is clean', () => tool('attw', tarball, '--no-definitely-typed'));
  await check('the tarball holds only what users need', async () => {
    const files = (await run(WORK, 'tar', '-tzf', tarball)).trim().split('\n');
    const needed =
      /^package\/(README\.md|LICENSE|(dist\/(esm|cjs)\/)?package\.json|dist\/(esm|cjs)\/.+\.(js|d\.ts))$/;
    assert.deepEqual(
      files.filter((file) => !needed.test(file) || file.includes('.spec.')),
      [],
    );
    assert.ok(files.includes('package/LICENSE') && files.includes('package/README.md'));
  });
}

function installedFiles(folder) {
  const base = join(folder, 'node_modules', manifest.name);
  const files = readdirSync(base, { recursive: true, withFileTypes: true })
    .filter((entry) => entry.isFile())
    .map((entry) => relative(base, join(entry.parentPath, entry.name)))
    .filter((file) => !file.startsWith('node_modules'));
  return new Map(files.map((file) => [file, readFileSync(join(base, file), 'utf8')]));
}

/** The first example of the README, and the lines that the README says it prints. */
function readExample() {
  const readme = readFileSync(join(ROOT, 'README.md'), 'utf8');
  const [, main, rest] = /^```ts\n([\s\S]*?)^```$([\s\S]*)/m.exec(readme);
  const [, language, text] = /^```(\w*)\n([\s\S]*?)^```$/m.exec(rest) ?? [];
  return { main, printed: language === 'text' ? text.trim().split('\n') : [] };
}

async function checkApp(app, folder, source, nodes) {
  const step = (name, body) => check(`${app.name}: ${name}`, body);
  const { main, printed } = readExample();
  const isInstalled = await step(`installs from ${source.name}, with no optional peer`, async () => {
    await createApp(ROOT, folder, app, main);
    await npmInstall(folder, await source.spec);
    const peers = Object.keys(manifest.peerDependenciesMeta);
    assert.deepEqual(
      peers.filter((peer) => existsSync(join(folder, 'node_modules', peer))),
      [],
    );
  });
  if (!isInstalled) return;
  await step('compiles without skipLibCheck, with and without an EventMap', () =>
    run(folder, process.execPath, 'compile.cjs', 'tsconfig.json', 'tsconfig.declared.json'),
  );
  for (const [major, finding] of nodes) {
    const node = async (...args) => run(folder, await finding, ...args);
    await step(`Node ${major} runs the README's example`, async () => {
      assert.match(await node('--version'), new RegExp(`^v${major}\\.`));
      const lines = (await node('dist/main.js'))
        .split('\n')
        .filter((line) => line && !line.includes('[Nest]'));
      assert.ok(lines.length > 0, 'It printed nothing.');
      for (const line of printed) assert.ok(lines.includes(line), `It did not print: ${line}`);
    });
    await step(`Node ${major} passes the checks`, () => node('dist/on-node.js'));
    if (!app.jest) continue;
    await step(`Jest on Node ${major} passes the checks`, () =>
      node('node_modules/jest/bin/jest.js', '--runInBand', `--cacheDirectory=${folder}/.jest`),
    );
  }
  if (app.type !== 'commonjs') return;
  await step('reports health through Terminus 11', async () => {
    await npmInstall(folder, '@nestjs/terminus@11');
    await run(folder, process.execPath, 'terminus.cjs');
  });
}

/** Marks work that starts early as handled: the check that awaits it reports its failure. */
function begun(promise) {
  promise.catch(() => {});
  return promise;
}

try {
  await copySource();
  const tarball = begun(pack());
  const nodes = NODE_MAJORS.map((major) => [major, begun(findNode(join(WORK, `node-${major}`), major))]);
  const sources = [
    { name: 'npm pack', spec: tarball },
    { name: 'a git URL', spec: `git+${pathToFileURL(SOURCE)}` },
  ];
  const folders = APPS.map(({ type }) => join(WORK, type));
  await Promise.all([
    ...APPS.map((app, index) => checkApp(app, folders[index], sources[index], nodes)),
    check('npm pack builds the package', () => tarball).then(
      async (isBuilt) => isBuilt && checkTarball(await tarball),
    ),
  ]);
  // So what each app has shown holds for the other way of installing too.
  await check('npm pack and a git URL install the same files', () => {
    const [packed, cloned] = folders.map(installedFiles);
    const names = new Set([...packed.keys(), ...cloned.keys()]);
    assert.deepEqual(
      [...names].filter((name) => packed.get(name) !== cloned.get(name)),
      [],
    );
  });
} finally {
  if (process.argv.includes('--keep')) console.log(`The apps are in ${WORK}`);
  else rmSync(WORK, { recursive: true, force: true });
}
console.log(`package: ${totals.passed} passed, ${totals.failed} failed`);
process.exitCode = totals.failed === 0 ? 0 : 1;
