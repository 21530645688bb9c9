// Sets up jiti, which runs source files with no build step: it resolves their imports as bundlers do, accepts either
// module syntax in any file, and caches what it compiles.
import { resolve } from 'node:path';
import type { Jiti, JitiOptions, TransformOptions, TransformResult } from 'jiti';
import { requireInstalled } from '../installation.ts';
import { keepLines } from './keep-lines.ts';
import { compilerOptionsOf, tsconfigWithPaths } from './tsconfig.ts';
import { compileTypeScript, typeScriptOptionsFor } from './typescript.ts';

const EXTENSIONS = ['.js', '.mjs', '.cjs', '.ts', '.tsx', '.mts', '.cts', '.mtsx', '.ctsx', '.jsx'];
const IMPORT_OF_JS = /(?<=\b(?:jitiImport|require)\(["'])[^"']+\.js(?=["']\))/g;

function createJiti(options: JitiOptions): Jiti {
  const jiti = requireInstalled('jiti') as typeof import('jiti');
  return jiti.createJiti(resolve('job-reactor'), { extensions: EXTENSIONS, ...options });
}

const babel = createJiti({ fsCache: false }).options.transform!;
const withBabel = createJiti({ sourceMaps: true });
const withTypeScript = createJiti({ transform: typeScriptThenBabel });
/** By the path of a tsconfig with `paths`. They all keep their modules in `require.cache`, so a file runs once. */
const runners = new Map<string | undefined, Jiti>();

/** Babel turns the imports and exports into calls to jiti. */
function typeScriptThenBabel(file: TransformOptions): TransformResult {
  const compiled = compileTypeScript(file.filename!, file.source, typeScriptOptionsFor(file.filename!, file.source)!);
  return babel({ ...file, source: compiled.code, ts: false, babel: { plugins: [keepLines(compiled)] } });
}

function compile(file: TransformOptions): string {
  const { filename, source, ts, async } = file;
  const options = typeScriptOptionsFor(filename!, source);
  if (!options) return withBabel.transform({ filename, source, ts, async });
  // The cache goes by the source, and must miss when the tsconfig has changed.
  return withTypeScript.transform({ filename, source: `${source}\n// ${JSON.stringify(options)}`, async });
}

/** TypeScript lets `./mail.js` name `mail.ts` or `mail.tsx`, and jiti tries only the first. */
function redirectToTsx(code: string, file: string): string {
  if (!compilerOptionsOf(file)?.jsx) return code;
  return code.replaceAll(IMPORT_OF_JS, (specifier) => {
    const tsx = specifier.replace(/js$/, 'tsx');
    return !resolveImport(specifier, file) && resolveImport(tsx, file) ? tsx : specifier;
  });
}

/** The jiti that runs `file` and all that it imports. */
export function jitiFor(file: string): Jiti {
  const tsconfig = tsconfigWithPaths(file);
  const runner =
    runners.get(tsconfig) ??
    createJiti({
      tsconfigPaths: tsconfig ?? false,
      fsCache: false,
      transform: (each) => ({ code: redirectToTsx(compile(each), each.filename!) }),
    });
  runners.set(tsconfig, runner);
  return runner;
}

/** The URL that `specifier` names in the file `importer`, if there is such a module. */
export function resolveImport(specifier: string, importer: string): string | undefined {
  return jitiFor(importer).esmResolve(specifier, { parentURL: importer, try: true });
}
