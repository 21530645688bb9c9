// Finds the installed package at run time, for what cannot live in an app's bundle: the compiler, and the threads.
// Bundlers must not follow these loads, since they would break on the native addons and worker files behind them.
import { existsSync } from 'node:fs';
import Module from 'node:module';
import { dirname, join, resolve } from 'node:path';
import { fileURLToPath, pathToFileURL } from 'node:url';

/** Jest gives each module this variable. */
declare const jest: unknown;

/** Jest has a `require` of its own, and no `import()`. */
export const IS_IN_JEST = typeof jest !== 'undefined';

/** `createRequire`, in a form that bundlers do not recognise. */
export const requireFrom = Reflect.get(Module, 'createRequire') as (file: string) => NodeJS.Require;

/** Undefined if this code runs from a bundle. Change the path if you move or rename this file. */
function ownFolder(): string | undefined {
  const url = import.meta.url as string | undefined;
  if (!url?.startsWith('file:') || !url.endsWith('/node/installation.js')) return undefined;
  return existsSync(fileURLToPath(url)) ? dirname(dirname(fileURLToPath(url))) : undefined;
}

export function isBundled(): boolean {
  return ownFolder() === undefined;
}

/** The path of a file in the package's `dist` folder. A bundle uses the package that its working directory has. */
export function installedFile(path: string): string {
  const folder = ownFolder() ?? join(dirname(requireFrom(resolve('app')).resolve('job-reactor/package.json')), 'dist');
  return join(folder, path);
}

/** Loads a dependency of the package, or a file by its path from `dist`. */
export function requireInstalled(specifier: string): unknown {
  return requireFrom(installedFile('index.js'))(specifier);
}

/**
 * `import()` as a file in `folder` would do it, in a form that bundlers do not recognise. `require.resolve` will not do,
 * since it cannot see a package entry that is only for `import`.
 */
export function importFrom(folder: string, specifier: string): Promise<unknown> {
  const file = join(folder, '[jr-node --import]');
  const module = new Module(file) as Module & { _compile(source: string, file: string): void };
  // oxlint-disable-next-line no-underscore-dangle -- Node's own name for it
  module._compile('module.exports = (specifier) => import(specifier);', file);
  return (module.exports as (specifier: string) => Promise<unknown>)(specifier);
}

/** Imports one of our modules by its path from `dist`. */
export async function importInstalled(path: string): Promise<unknown> {
  if (IS_IN_JEST) return requireInstalled(`./cjs/${path}`);
  const file = installedFile(path);
  return importFrom(dirname(file), pathToFileURL(file).href);
}
