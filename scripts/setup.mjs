// Readies a fresh clone: `node scripts/setup.mjs [step…]` installs the dependencies, then takes the named steps.
import { join } from 'node:path';
import { findChromium } from './tools/chromium.mjs';
import { findCondaServer } from './tools/conda.mjs';
import { install } from './tools/install.mjs';
import { findLuacheck } from './tools/luacheck.mjs';
import { findRedis } from './tools/redis.mjs';
import { findRelease } from './tools/release.mjs';
import { messageOf, ROOT, run } from './tools/system.mjs';

/** @type {Record<string, () => unknown>} */
const STEPS = {
  build: () => run(process.execPath, [join(ROOT, 'scripts/build.mjs')], { stdio: 'inherit' }),
  redis: findRedis,
  'conda-redis': () => findCondaServer('redis'),
  'conda-valkey': () => findCondaServer('valkey'),
  chromium: findChromium,
  luacheck: findLuacheck,
  release: findRelease,
  peers: () => install(join(ROOT, 'bench')),
};

try {
  install(ROOT);
  for (const step of process.argv.slice(2)) {
    if (!Object.hasOwn(STEPS, step)) throw new Error(`"${step}" is not a step; use ${Object.keys(STEPS).join(', ')}`);
    STEPS[step]();
  }
} catch (error) {
  console.error(`Set-up failed: ${messageOf(error)}`);
  process.exitCode = 1;
}
