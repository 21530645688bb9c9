// `npx vitest run --config scripts/package-checks.config.mjs` packs and installs the package as users do. These checks
// stay out of `npm test`: they need the registry, and packing rebuilds the dist/ that other tests are reading.
import base from '../vitest.config.ts';
import { ROOT } from './tools/system.mjs';

const INSTALL_TIME = 600_000;

export default {
  root: ROOT,
  test: {
    ...base.test,
    // npm may need the extra certificates that the other tests go without.
    env: {},
    // Each file packs the package, and packing rebuilds dist/.
    fileParallelism: false,
    include: ['test/compat/*.check.ts'],
    testTimeout: INSTALL_TIME,
    hookTimeout: INSTALL_TIME,
  },
};
