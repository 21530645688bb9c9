// Builds dist/ from packages/. docs/internals.md shows what it holds.
import { spawnSync } from 'node:child_process';
import { chmodSync, existsSync, rmSync } from 'node:fs';
import { createRequire } from 'node:module';
import { dirname, join } from 'node:path';
import { writeCommonJs } from './build/commonjs.mjs';
import { DIST } from './build/files.mjs';
import { completeManifest } from './build/manifest.mjs';
import { writePublicTypes } from './build/public-types.mjs';
import { vendorCompiler, vendorLibraries } from './build/vendor.mjs';
import { embedDashboard } from './embed-dashboard.mjs';
import { embedLua } from './embed-lua.mjs';
import { limitProblems } from './lua-limits.mjs';
import { ROOT } from './tools/system.mjs';

const tsc = join(dirname(createRequire(import.meta.url).resolve('typescript/package.json')), 'bin/tsc');
const { manifest, entries } = completeManifest();

embedLua();
embedDashboard();
rmSync(DIST, { recursive: true, force: true });
const { status } = spawnSync(process.execPath, [tsc, '--project', ROOT], { stdio: 'inherit' });

await vendorLibraries(manifest);
vendorCompiler();
const commonJs = writeCommonJs();
writePublicTypes(entries);
await commonJs;

for (const command of Object.values(manifest.bin).map((file) => join(ROOT, file))) {
  if (existsSync(command)) chmodSync(command, 0o755);
}
process.exitCode = status ?? 1;

if (status === 0) {
  // Read from dist/, because a script is whole only once scripts.ts has put the constants before it.
  const { SCRIPTS } = await import('../dist/storage/redis/scripts.js');
  for (const [name, { source }] of Object.entries(SCRIPTS)) {
    for (const problem of limitProblems(source)) {
      console.error(`${name}.lua: ${problem}`);
      process.exitCode = 1;
    }
  }
}
