import { readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { unpackDebs } from './apt.mjs';
import { cached, messageOf, onPath, run } from './system.mjs';

// Debian's Lua links to readline, which a slim image lacks. The pattern matches its name in each release.
const PACKAGES = ['lua-check', 'lua-argparse', 'lua-filesystem', 'lua5.1', '^libreadline8(t64)?$'];
const INSTALL = process.platform === 'darwin' ? 'brew install luacheck' : 'sudo apt-get install lua-check';

/** The path of `luacheck`: the one on PATH, else one unpacked into the cache. */
export function findLuacheck() {
  try {
    return onPath('luacheck') ?? join(cached('luacheck', unpackFromApt), 'luacheck');
  } catch (cause) {
    throw new Error(`luacheck is not on PATH and could not be fetched (${messageOf(cause)}). Run: ${INSTALL}`, {
      cause,
    });
  }
}

/** @param {string} directory */
function unpackFromApt(directory) {
  unpackDebs(PACKAGES, directory);
  const architectures = readdirSync(join(directory, 'usr/lib'));
  const libraries = architectures.flatMap((arch) => [`$here/usr/lib/${arch}`, `$here/lib/${arch}`]);
  const script = [
    '#!/bin/sh',
    'here=${0%/*}',
    `export LD_LIBRARY_PATH="${libraries.join(':')}"`,
    'export LUA_PATH="$here/usr/share/lua/5.1/?.lua;$here/usr/share/lua/5.1/?/init.lua"',
    `export LUA_CPATH="${libraries.map((path) => `${path}/lua/5.1/?.so`).join(';')}"`,
    'exec "$here/usr/bin/lua5.1" "$here/usr/bin/luacheck" "$@"\n',
  ];
  writeFileSync(join(directory, 'luacheck'), script.join('\n'), { mode: 0o755 });
  run(join(directory, 'luacheck'), ['--version']);
}
