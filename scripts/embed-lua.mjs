// Embeds the Lua sources in a TypeScript module, so that an app bundled to one file still has them.
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';

const redis = new URL('../packages/storage/redis/', import.meta.url);
const lua = new URL('lua/', redis);

const read = (file) => readFileSync(new URL(file, lua), 'utf8');
const directives = (source, name) =>
  Array.from(source.matchAll(new RegExp(`^--#${name} (.+?)\\r?$`, 'gm')), ([, text]) => text);

/**
 * The modules that a source names in its `--#include` lines, each once a script and after those that it needs itself.
 * A module's locals stay its own, but for the names in its `--#export` line: Lua allows a function only 200 at a time.
 */
function modulesOf(source, included) {
  return directives(source, 'include').flatMap((name) => {
    if (included.has(name)) return [];
    included.add(name);
    const module = read(`${name}.lua`);
    return [...modulesOf(module, included), `local ${directives(module, 'export').join(', ')}\ndo\n${module}end\n`];
  });
}

const expand = (file) => modulesOf(read(file), new Set()).join('') + read(file);

/** Scripts travel to Redis, the one that renews a lease with every beat, so their comments stay behind. */
const withoutComments = (source) => source.replaceAll(/(^| +)--([ #].*)?$/gm, '').replaceAll(/\n{2,}/g, '\n');

export function embedLua() {
  const sources = readdirSync(lua)
    .filter((file) => file.endsWith('.lua'))
    .map((file) => `  ${file.slice(0, -4)}: ${JSON.stringify(withoutComments(expand(file)))} as string,\n`);
  writeFileSync(new URL('lua.generated.ts', redis), `export const LUA = {\n${sources.join('')}};\n`);
}
