// Fails when the reports in etc/ no longer describe the public API. With --update, rewrites them.
import { execFileSync } from 'node:child_process';
import { mkdirSync, readFileSync, rmSync } from 'node:fs';
import { createRequire } from 'node:module';
import { resolve } from 'node:path';
import { Extractor, ExtractorConfig } from '@microsoft/api-extractor';

const ENTRY_POINTS = { 'socle-eventbus': 'index.d.ts', 'socle-eventbus-testing': 'testing/index.d.ts' };
const WORK = resolve('.cache/api-report');
const isUpdate = process.argv.includes('--update');

function isReportCurrent(name, entryPoint) {
  const config = ExtractorConfig.prepare({
    packageJsonFullPath: resolve('package.json'),
    packageJson: JSON.parse(readFileSync('package.json', 'utf8')),
    configObject: {
      projectFolder: resolve('.'),
      mainEntryPointFilePath: `${WORK}/types/${entryPoint}`,
      newlineKind: 'lf',
      compiler: {
        overrideTsconfig: {
          compilerOptions: {
            target: 'ES2022',
            module: 'ES2022',
            moduleResolution: 'bundler',
            strict: true,
            types: ['node'],
            skipLibCheck: true,
          },
          files: [`${WORK}/types/${entryPoint}`],
        },
      },
      apiReport: {
        enabled: true,
        reportFileName: name,
        reportFolder: resolve('etc'),
        reportTempFolder: WORK,
        // A type that has no export of its own is still part of what users compile against.
        includeForgottenExports: true,
      },
      messages: {
        compilerMessageReporting: { default: { logLevel: 'error' } },
        extractorMessageReporting: { default: { logLevel: 'none' } },
        tsdocMessageReporting: { default: { logLevel: 'none' } },
      },
    },
  });
  return Extractor.invoke(config, {
    localBuild: isUpdate,
    printApiReportDiff: !isUpdate,
    messageCallback(message) {
      if (message.logLevel === 'info' || /console-api-report-(not-)?copied/.test(message.messageId))
        message.handled = true;
    },
  }).succeeded;
}

rmSync(WORK, { recursive: true, force: true });
mkdirSync('etc', { recursive: true });
const tsc = createRequire(import.meta.url).resolve('typescript/bin/tsc');
execFileSync(
  process.execPath,
  [
    tsc,
    '-p',
    'libs/eventbus/tsconfig.lib.json',
    '--emitDeclarationOnly',
    '--noCheck',
    '--outDir',
    `${WORK}/types`,
  ],
  { stdio: 'inherit' },
);

for (const [name, entryPoint] of Object.entries(ENTRY_POINTS)) {
  if (isReportCurrent(name, entryPoint)) {
    console.log(`etc/${name}.api.md is up to date.`);
  } else {
    console.error(
      `etc/${name}.api.md does not match the API. If the change is meant, run: npm run api:update`,
    );
    process.exitCode = 1;
  }
}
