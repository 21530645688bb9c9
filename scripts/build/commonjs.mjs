// Writes dist/cjs/, a CommonJS copy of the library, for tools that cannot `require` an ES module, such as Jest.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { transform } from 'esbuild';
import { builtModules, DIST, specifierOf, writeToDist } from './files.mjs';

/** @param {string} path */
async function convert(path) {
  const copy = `cjs/${path}`;
  // A module finds the package's other files from its own URL, so its copy gets the URL of the original.
  const url = `require('node:url').pathToFileURL(__dirname + '/${specifierOf(copy, path)}').href`;
  const source = readFileSync(join(DIST, path), 'utf8')
    .replaceAll('import.meta.url', url)
    .replaceAll('../vendor/', '../../vendor/')
    // An import of a computed name is of the app's own file, which may be an ES module. So esbuild must not see it.
    .replaceAll(/\bimport\((?!')/g, 'nativeImport(');
  const { code } = await transform(source, {
    format: 'cjs',
    platform: 'node',
    banner: "'use strict';",
    supported: { 'dynamic-import': false },
    // With this name, esbuild gives a default import of a CommonJS module the meaning that Node gives it.
    sourcefile: 'module.mjs',
  });
  writeToDist(copy, code.replaceAll('nativeImport(', 'import('));
}

export async function writeCommonJs() {
  const library = builtModules().filter((path) => !path.startsWith('cli/'));
  writeToDist('cjs/package.json', '{ "type": "commonjs" }\n');
  await Promise.all(library.map(convert));
}
