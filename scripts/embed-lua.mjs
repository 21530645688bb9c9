// Assembles the Lua scripts and embeds them in a TypeScript module, so that an app bundled to one file still has them.
//
// A file directly in lua/ is a script, and a file in one of its folders is a module. `--#include folder/name` puts a
// module before the file that names it. `--#export a, b` lists the names of a module that later code can see.
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';

const REDIS = new URL('../packages/storage/redis/', import.meta.url);
export const LUA_FOLDER = new URL('lua/', REDIS);

/**
 * @typedef {object} SourceLine A line of an assembled script, and the place in lua/ that it comes from.
 * @property {string} text
 * @property {string} file
 * @property {number} number From 1.
 */

/**
 * @param {string} file
 * @returns {SourceLine[]}
 */
function readLines(file) {
  const source = readFileSync(new URL(file, LUA_FOLDER), 'utf8').trimEnd();
  return source.split(/\r?\n/).map((text, index) => ({ text, file, number: index + 1 }));
}

/**
 * The lines that start with a directive, each with only what follows it as its text.
 * @param {SourceLine[]} lines
 * @param {'include' | 'export'} name
 */
function directives(lines, name) {
  const prefix = `--#${name} `;
  const found = lines.filter(({ text }) => text.startsWith(prefix));
  return found.map((line) => ({ ...line, text: line.text.slice(prefix.length) }));
}

/**
 * The modules that `lines` include, each after those that it includes itself. A module is wrapped in `do … end`, so
 * that its locals go out of scope: Lua allows a function only 200 at a time.
 * @param {SourceLine[]} lines
 * @param {Set<string>} included The modules that the script has already, which are skipped.
 * @returns {SourceLine[]}
 */
function includedModules(lines, included) {
  return directives(lines, 'include').flatMap(({ text: name }) => {
    if (included.has(name)) return [];
    included.add(name);
    const module = readLines(`${name}.lua`);
    return [
      ...includedModules(module, included),
      ...directives(module, 'export').map((line) => ({ ...line, text: `local ${line.text}` })),
      { ...module[0], text: 'do' },
      ...module,
      { ...module[module.length - 1], text: 'end' },
    ];
  });
}

/** Each script with its modules, comments and all. */
export function assembleScripts() {
  const files = readdirSync(LUA_FOLDER).filter((file) => file.endsWith('.lua'));
  return files.map((file) => {
    const own = readLines(file);
    return { name: file.slice(0, -'.lua'.length), lines: [...includedModules(own, new Set()), ...own] };
  });
}

/**
 * A script's text is sent to Redis, in one case with every heartbeat, so it carries no comments.
 * @param {string} source
 */
const withoutComments = (source) => source.replaceAll(/(^| +)--([ #].*)?$/gm, '').replaceAll(/\n{2,}/g, '\n');

export function embedLua() {
  const entries = assembleScripts().map(({ name, lines }) => {
    const source = withoutComments(lines.map(({ text }) => `${text}\n`).join(''));
    return `  ${name}: ${JSON.stringify(source)} as string,\n`;
  });
  writeFileSync(new URL('lua.generated.ts', REDIS), `export const LUA = {\n${entries.join('')}};\n`);
}
