// Bundles the libraries that packages/ imports from `devDependencies` into dist/vendor/, one file each, with only the
// exports that we use. zod alone would add 8 MB to an install, and 80 files to each start. The files are CommonJS, so
// that dist/cjs/ can share them.
import { cpSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { build, buildSync, version as esbuildVersion } from 'esbuild';
import { cached, ROOT } from '../tools/system.mjs';
import { builtModules, DIST, specifierOf, writeToDist } from './files.mjs';

const PACKAGE = String.raw`'(?<specifier>(?<name>(?:@[\w-]+/)?[\w-]+)(?:/[^']*)?)'`;
/** The ways in which our code may load a bundled library. The last loads it on first use, and in the same tick. */
const FORMS = [
  new RegExp(String.raw`^import \{(?<names>[^}]*)\} from ${PACKAGE}`, 'gm'),
  new RegExp(String.raw`^import \* as (?<namespace>\w+) from ${PACKAGE}`, 'gm'),
  new RegExp(String.raw`\{(?<names>[^{}]*)\} = await import\(${PACKAGE}\)`, 'g'),
  new RegExp(String.raw`\{(?<names>[^{}]*)\} = (?<lazy>createRequire\(import\.meta\.url\)\(${PACKAGE}\))`, 'g'),
];

/** @type {import('esbuild').BuildOptions} */
const BUNDLE = { bundle: true, platform: 'node', target: 'node20', lineLimit: 200, legalComments: 'none' };

/** @param {string} name */
const fileOf = (name) => `vendor/${name.replace('@', '').replace('/', '-')}.cjs`;

/**
 * Points one module's imports at dist/vendor/, and keeps its lines where they are.
 * @param {string} path
 * @param {Map<string, Set<string>>} exportsByLibrary Gets an export statement for each name that the module uses.
 */
function redirectImports(path, exportsByLibrary) {
  const original = readFileSync(join(DIST, path), 'utf8');
  let code = original;
  for (const { 0: statement, groups = {} } of FORMS.flatMap((form) => [...original.matchAll(form)])) {
    const { specifier, name, names, namespace, lazy } = groups;
    const exports = exportsByLibrary.get(name);
    if (!exports) continue;
    const used = namespace
      ? original.match(new RegExp(String.raw`(?<=\b${namespace}\s*\.)[\w$]+`, 'g'))
      : names.match(/(?<=(^|,)\s*)[\w$]+/g);
    for (const each of used ?? []) exports.add(`export { ${each} } from '${specifier}';`);

    if (lazy) {
      // Users' bundlers can follow a plain `require`, and cannot follow `createRequire`.
      const stub = fileOf(`${name}.lazy`);
      const load = `load_${name.replaceAll(/\W/g, '_')}`;
      writeToDist(stub, `exports.${load} = () => require('${specifierOf(stub, fileOf(name))}');\n`);
      code = `${code.replace(lazy, `${load}()`)}import { ${load} } from '${specifierOf(path, stub)}';\n`;
    } else {
      code = code.replace(statement, () => statement.replace(`'${specifier}'`, `'${specifierOf(path, fileOf(name))}'`));
    }
  }
  if (code !== original) writeToDist(path, code);
}

/**
 * The licences of these packages, as a comment. They must travel with each copy of the code.
 * @param {string[]} folders
 */
function notices(folders) {
  const texts = [...new Set(folders)].map((folder) => {
    const { name, version, license } = JSON.parse(readFileSync(join(ROOT, folder, 'package.json'), 'utf8'));
    const files = readdirSync(join(ROOT, folder)).filter((file) => /^(licen[cs]e|notice|thirdpartynotice)/i.test(file));
    const terms = files.map((file) => readFileSync(join(ROOT, folder, file), 'utf8'));
    return [`${name} ${version} (${license})`, ...terms].join('\n');
  });
  return `/*!\n${texts.join('\n').replaceAll('*/', '* /')}\n*/\n`;
}

/** @param {import('./manifest.mjs').Manifest} manifest */
export async function vendorLibraries({ devDependencies, peerDependencies }) {
  const libraries = Object.keys(devDependencies).filter((name) => !(name in peerDependencies));
  /** @type {Map<string, Set<string>>} */
  const exportsByLibrary = new Map(libraries.map((name) => [name, new Set()]));
  for (const path of builtModules()) redirectImports(path, exportsByLibrary);

  const used = [...exportsByLibrary].filter(([, exports]) => exports.size > 0);
  await Promise.all(used.map(([name, exports]) => vendorLibrary(name, [...exports].join('\n'))));
}

/**
 * @param {string} name
 * @param {string} contents
 */
async function vendorLibrary(name, contents) {
  const { outputFiles, metafile } = await build({
    ...BUNDLE,
    stdin: { contents, resolveDir: ROOT },
    absWorkingDir: ROOT,
    preserveSymlinks: true,
    // The native part of msgpackr is an optional dependency of ours.
    external: ['msgpackr-extract'],
    minifyWhitespace: true,
    write: false,
    metafile: true,
    logLevel: 'error',
  });
  const folders = Object.keys(metafile.inputs).flatMap(
    (path) => path.match(/^.*node_modules\/(?:@[^/]+\/)?[^/]+/) ?? [],
  );
  writeToDist(fileOf(name), outputFiles[0].text + notices(folders));
}

/** TypeScript 6 compiles job files: it is the last version that is plain JavaScript. Minified, it is 3.5 MB of 24. */
export function vendorCompiler() {
  const folder = 'node_modules/typescript6';
  const { version } = JSON.parse(readFileSync(join(ROOT, folder, 'package.json'), 'utf8'));
  const bundled = cached(`typescript-${version}-esbuild-${esbuildVersion}`, (staging) => {
    const entryPoints = [join(ROOT, folder, 'lib/typescript.js')];
    const { outputFiles } = buildSync({ ...BUNDLE, entryPoints, packages: 'external', minify: true, write: false });
    writeFileSync(join(staging, 'typescript.cjs'), outputFiles[0].text + notices([folder]));
  });
  cpSync(bundled, join(DIST, 'vendor'), { recursive: true });
}
