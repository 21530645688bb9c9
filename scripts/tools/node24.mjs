// `node scripts/tools/node24.mjs` prints the folder of a Node 24 binary, to put first on PATH.
import { mkdirSync, renameSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { cached, messageOf, npm, run } from './system.mjs';

const VERSION = '24.24.0';

// The npm package `node` installs one of these from a script. Taking it directly works where scripts are off.
function packageName({ platform, arch } = process) {
  return `${platform === 'darwin' && arch === 'arm64' ? 'node-bin' : 'node'}-${platform}-${arch}`;
}

/** @param {string} directory */
function unpackFromNpm(directory) {
  const tarball = npm(['pack', '--loglevel=error', `${packageName()}@${VERSION}`], { cwd: directory }).trim();
  run('tar', ['-xzf', tarball, 'package/bin/node'], { cwd: directory });
  mkdirSync(join(directory, 'bin'));
  renameSync(join(directory, 'package/bin/node'), join(directory, 'bin/node'));
  for (const spent of [tarball, 'package']) rmSync(join(directory, spent), { recursive: true });
  run(join(directory, 'bin/node'), ['--version']);
}

try {
  console.log(join(cached(`node-${VERSION}`, unpackFromNpm), 'bin'));
} catch (error) {
  console.error(`Node ${VERSION} could not be fetched: ${messageOf(error)}`);
  process.exitCode = 1;
}
