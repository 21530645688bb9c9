// Builds the released code from this repository's history, for the tests that run it beside the current code. It uses
// our node_modules, so each of its dependencies stays among ours: `undici` is there for no other reason.
import { spawnSync } from 'node:child_process';
import { realpathSync, rmSync, symlinkSync } from 'node:fs';
import { join, relative } from 'node:path';
import { cached, ROOT, run } from './system.mjs';

/** Version 0.1.0, which stores format 1 and speaks protocol 1. */
const COMMIT = '43a56decb34d9edd3ad00bf4dd9d38ac54d6a277';

/** Returns the folder of the released package, with its `dist/` built. */
export function findRelease() {
  return cached(`release-${COMMIT.slice(0, 7)}`, (folder) => {
    unpack(folder);
    // The staging folder is renamed within its parent, so a relative link holds. It leads to the real install and not
    // through this checkout, which may be a work tree that is deleted before the cache is.
    const modules = realpathSync(join(ROOT, 'node_modules'));
    symlinkSync(relative(realpathSync(folder), modules), join(folder, 'node_modules'), 'junction');
    run(process.execPath, [join(folder, 'scripts/build.mjs')], { cwd: folder });
  });
}

/** @param {string} folder */
function unpack(folder) {
  if (spawnSync('git', ['cat-file', '-e', `${COMMIT}^{commit}`], { cwd: ROOT }).status !== 0) {
    throw new Error(
      `the upgrade tests build the released commit ${COMMIT.slice(0, 7)}, and git does not find it here; ` +
        'in a shallow clone, run `git fetch --unshallow`',
    );
  }
  const archive = join(folder, 'release.tar');
  const needed = ['package.json', 'tsconfig.json', 'packages', 'scripts'];
  run('git', ['archive', '--output', archive, COMMIT, ...needed], { cwd: ROOT });
  run('tar', ['-xf', archive], { cwd: folder });
  rmSync(archive);
}
