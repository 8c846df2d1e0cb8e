import { engineConformance } from '../../libs/eventbus/src/testing/conformance/index.js';

/** Makes a Jest test of each check. */
export function itConforms(busOptions, options?) {
  for (const { name, skip, run } of engineConformance(busOptions, options)) {
    if (skip) it.skip(`${name} (${skip})`, run);
    else it(name, run, 120_000);
  }
}
