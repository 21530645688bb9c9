// Completes `exports` and `typesVersions` in package.json. To add an entry, add one line to `exports`, and build:
//
//     "./name": "./dist/job-reactor/name.js"
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { ROOT } from '../tools/system.mjs';

/**
 * @typedef {object} Manifest
 * @property {Record<string, string>} bin
 * @property {Record<string, string | { default: string }>} exports
 * @property {Record<string, string>} devDependencies
 * @property {Record<string, string>} peerDependencies
 * @property {Record<string, Record<string, string[]>>} typesVersions
 */

/**
 * Node takes `module-sync` for `require` too, so a process loads one copy. `require` is for Jest and bundlers.
 * @param {string} entry
 */
function conditionsOf(entry) {
  return {
    types: { require: `./dist/cjs/${entry}.d.ts`, default: `./dist/types/${entry}.d.ts` },
    'module-sync': `./dist/${entry}.js`,
    require: `./dist/cjs/${entry}.js`,
    default: `./dist/${entry}.js`,
  };
}

/** Returns the manifest, and the module of each entry, such as `job-reactor/main`. */
export function completeManifest() {
  const file = join(ROOT, 'package.json');
  const text = readFileSync(file, 'utf8');
  /** @type {Manifest} */
  const manifest = JSON.parse(text);
  const before = JSON.stringify(manifest);
  const entries = [];
  // `moduleResolution: node10` reads these in place of `exports`.
  manifest.typesVersions = { '*': {} };
  for (const [path, target] of Object.entries(manifest.exports)) {
    const entry = /^\.\/dist\/(.*)\.js$/.exec(typeof target === 'string' ? target : target.default)?.[1];
    if (!entry) continue;
    entries.push(entry);
    const conditions = conditionsOf(entry);
    manifest.exports[path] = conditions;
    if (path !== '.') manifest.typesVersions['*'][path.slice(2)] = [conditions.types.require];
  }
  if (JSON.stringify(manifest) !== before) writeFileSync(file, `${JSON.stringify(manifest, null, 2)}\n`);
  return { manifest, entries };
}
