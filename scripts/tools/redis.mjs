import { readdirSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { unpackDebs } from './apt.mjs';
import { cached, messageOf, onPath, run } from './system.mjs';

const PACKAGES = ['redis-tools', 'libjemalloc2', 'liblzf1', 'libatomic1'];
const INSTALL = process.platform === 'darwin' ? 'brew install redis' : 'sudo apt-get install redis-server';

/**
 * The paths of `redis-server` and `redis-cli`: the server that `TEST_REDIS_SERVER` names and the client beside it, else
 * those on PATH, else ones unpacked into the cache.
 */
export function findRedis() {
  const chosen = process.env.TEST_REDIS_SERVER;
  if (chosen) return { server: chosen, cli: chosen.replace(/-server$/, '-cli') };
  const server = onPath('redis-server');
  const cli = onPath('redis-cli');
  if (server && cli) return { server, cli };
  try {
    const directory = cached('redis', unpackFromApt);
    return { server: join(directory, 'redis-server'), cli: join(directory, 'redis-cli') };
  } catch (cause) {
    throw new Error(`redis-server is not on PATH and could not be fetched (${messageOf(cause)}). Run: ${INSTALL}`, {
      cause,
    });
  }
}

/** @param {string} directory */
function unpackFromApt(directory) {
  unpackDebs(PACKAGES, directory);

  // The server and the checkers are one binary, which picks its role from the name that it is called by.
  symlinkSync('redis-check-rdb', join(directory, 'usr/bin/redis-server'));
  const libraries = readdirSync(join(directory, 'usr/lib')).map((arch) => `$here/usr/lib/${arch}`);
  for (const command of ['redis-server', 'redis-cli']) {
    const script = `#!/bin/sh\nhere=\${0%/*}\nLD_LIBRARY_PATH="${libraries.join(':')}" exec "$here/usr/bin/${command}" "$@"\n`;
    writeFileSync(join(directory, command), script, { mode: 0o755 });
    run(join(directory, command), ['--version']);
  }
}
