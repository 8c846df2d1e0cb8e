import { execFileSync } from 'node:child_process';
import { chromium } from 'playwright-core';
import { afterTest } from '../support/apps.js';
import { isOnPath } from '../support/brokers/processes.js';
import { describeIf } from '../support/brokers/suites.js';

export const describeChromium = describeIf(isOnPath('chromium'), 'chromium on PATH');

/** Call it in a `describe`. It gives the function that opens a page, closed after the test. */
export function useBrowser() {
  let browser;
  beforeAll(async () => {
    browser = await chromium.launch({
      executablePath: execFileSync('sh', ['-c', 'command -v chromium'], { encoding: 'utf8' }).trim(),
      args: [
        '--disable-gpu',
        '--disable-quic',
        '--no-first-run',
        '--disable-background-networking',
        '--disable-component-update',
        '--disable-sync',
      ],
    });
  });
  afterAll(() => browser?.close());

  return async (url, options = {}) => {
    const context = await browser.newContext({ reducedMotion: 'reduce', ...options });
    afterTest(() => context.close());
    const page = await context.newPage();
    const [faults, requests] = [[], []];
    page.on('pageerror', (error) => faults.push(error.message));
    page.on(
      'console',
      (message) => /Security Policy|Trusted/.test(message.text()) && faults.push(message.text()),
    );
    page.on('request', (request) => requests.push(request.url()));
    await page.goto(url);
    return { page, faults, requests };
  };
}
