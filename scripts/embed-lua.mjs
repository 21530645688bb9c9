// Embeds the Lua sources in a TypeScript module, so that an app bundled to one file still has them.
import { existsSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';

const redis = new URL('../packages/storage/redis/', import.meta.url);
const lua = new URL('lua/', redis);

/** Replaces each `--#include name` line with `lib/name.lua`, once a script. */
function expand(file, included) {
  return readFileSync(new URL(file, lua), 'utf8').replaceAll(/^ *--#include (\S+)\r?$/gm, (_, name) => {
    if (included.has(name)) return '';
    included.add(name);
    return expand(`lib/${name}.lua`, included);
  });
}

export function embedLua() {
  if (!existsSync(lua)) return;
  const scripts = readdirSync(lua)
    .filter((file) => file.endsWith('.lua'))
    .map((file) => `  ${file.slice(0, -4)}: ${JSON.stringify(expand(file, new Set()))} as string,\n`);
  writeFileSync(new URL('scripts.generated.ts', redis), `export const SCRIPTS = {\n${scripts.join('')}};\n`);
}
