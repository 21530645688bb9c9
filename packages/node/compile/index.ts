// Runs an app's source files. `definitions/loader.ts` loads this folder on first use, and bundlers do not see it.
//
//   jiti.ts        Resolves imports and runs the files. Its Babel compiles most of them.
//   typescript.ts  Compiles those with decorators or JSX, as `tsconfig.ts` finds that the app wants them.
//   keep-lines.ts  Keeps the line numbers of those.
import { existsSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { IS_IN_JEST, requireFrom } from '../installation.ts';
import { jitiFor } from './jiti.ts';

export { appFilesFrom } from './imports.ts';

const IS_TYPESCRIPT = /\.[cm]?tsx?$/;

function isInEsmPackage(file: string): boolean {
  const folder = dirname(file);
  const manifest = join(folder, 'package.json');
  if (existsSync(manifest)) return /"type"\s*:\s*"module"/.test(readFileSync(manifest, 'utf8'));
  return folder !== file && isInEsmPackage(folder);
}

/**
 * The app runs TypeScript as ES modules, through tsx or Node itself, and so has modules that jiti cannot see. Where it
 * runs TypeScript as CommonJS there is no need to ask it, since jiti shares `require.cache`.
 */
function appCanImport(file: string): boolean {
  if (!IS_TYPESCRIPT.test(file)) return false;
  if ('.ts' in requireFrom(file).extensions) return file.endsWith('.mts') || isInEsmPackage(file);
  const flags = `${process.execArgv.join(' ')} ${process.env.NODE_OPTIONS}`;
  return IS_TYPESCRIPT.test(process.argv[1] ?? '') || /\b(tsx|ts-node|register)\/esm\b/.test(flags);
}

/** An ES module lacks these variables, and a handler that uses one would fail only once it runs. */
function needsCommonJsVariables(file: string): boolean {
  const source = readFileSync(file, 'utf8');
  const declared = /\b(const|let|var) (__dirname|__filename|require)\b/;
  return /\b(__dirname|__filename)\b|\brequire[(.]/.test(source) && !declared.test(source);
}

/** Prefers the app's own loader, if it has one, so that the file gets the app's copy of each module that it imports. */
export async function runFile(file: string): Promise<unknown> {
  try {
    if (IS_IN_JEST) return requireFrom(file)(file);
    if (appCanImport(file) && !needsCommonJsVariables(file)) return await import(pathToFileURL(file).href);
  } catch {
    // jiti accepts more. If the file is at fault, it throws the error again.
  }
  return IS_IN_JEST ? jitiFor(file)(file) : jitiFor(file).import(file);
}
