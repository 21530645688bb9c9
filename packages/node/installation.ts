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

/** Imports one of our modules by its path from `dist`. */
export async function importInstalled(path: string): Promise<unknown> {
  if (IS_IN_JEST) return requireInstalled(`./cjs/${path}`);
  const url = pathToFileURL(installedFile(path)).href;
  return import(/* webpackIgnore: true */ /* turbopackIgnore: true */ /* @vite-ignore */ url);
}
