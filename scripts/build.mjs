// Builds dist/ from packages/.
import { spawnSync } from 'node:child_process';
import { chmodSync, existsSync, readFileSync, rmSync } from 'node:fs';
import { createRequire } from 'node:module';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { embedDashboard } from './embed-dashboard.mjs';
import { embedLua } from './embed-lua.mjs';
import { limitProblems } from './lua-limits.mjs';

const root = fileURLToPath(new URL('..', import.meta.url));
const tsc = join(dirname(createRequire(import.meta.url).resolve('typescript/package.json')), 'bin/tsc');

embedLua();
embedDashboard();
rmSync(join(root, 'dist'), { recursive: true, force: true });
const { status } = spawnSync(process.execPath, [tsc, '--project', root], { stdio: 'inherit' });

/** @type {{ bin: Record<string, string> }} */
const { bin } = JSON.parse(readFileSync(join(root, 'package.json'), 'utf8'));
for (const command of Object.values(bin).map((file) => join(root, file))) {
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
