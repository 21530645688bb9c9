import { mkdirSync, readdirSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { onPath, run } from './system.mjs';

/**
 * Downloads Debian packages, without their dependencies, and unpacks them into `directory`.
 * @param {string[]} packages
 * @param {string} directory
 */
export function unpackDebs(packages, directory) {
  if (!onPath('apt-get')) throw new Error('this system has no apt-get');
  const apt = join(directory, 'apt');
  mkdirSync(join(apt, 'lists/partial'), { recursive: true });
  mkdirSync(join(apt, 'cache/archives/partial'), { recursive: true });
  // With lists and a cache of its own, apt needs no root and leaves the system's alone.
  const options = ['-o', `Dir::State::Lists=${apt}/lists`, '-o', `Dir::Cache=${apt}/cache`];
  run('apt-get', [...options, 'update']);
  run('apt-get', [...options, 'download', ...packages], { cwd: apt });
  for (const deb of readdirSync(apt).filter((file) => file.endsWith('.deb'))) {
    run('dpkg', ['-x', join(apt, deb), directory]);
  }
  rmSync(apt, { recursive: true });
}
