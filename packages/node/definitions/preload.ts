// The modules of `jr-node --import`, which a process loads before its settings and jobs, and then each `defer` thread.
import { statSync } from 'node:fs';
import { Module } from 'node:module';
import { join, resolve } from 'node:path';
import { pathToFileURL } from 'node:url';
import { JobReactorError, messageOf } from '../../core/index.ts';
import { importFile } from './loader.ts';

export interface Preload {
  /** A path, a URL or the name of a package. */
  specifier: string;
  /** The folder that it is resolved from. */
  from: string;
}

const IS_TYPESCRIPT = /\.([cm]?ts|tsx)$/;

/** What this process has loaded, in order. */
export const preloads: Preload[] = [];

/**
 * `import()` as a file in `folder` would do it, so that the app's packages are found wherever this one is installed.
 * `require.resolve` will not do, since it cannot see a package entry that is only for `import`.
 */
function importFrom(folder: string, specifier: string): Promise<unknown> {
  const file = join(folder, '[jr-node --import]');
  const module = new Module(file) as Module & { _compile(source: string, file: string): void };
  // oxlint-disable-next-line no-underscore-dangle -- Node's own name for it
  module._compile('module.exports = (specifier) => import(specifier);', file);
  return (module.exports as (specifier: string) => Promise<unknown>)(specifier);
}

export async function preload({ specifier, from }: Preload): Promise<void> {
  const path = resolve(from, specifier);
  try {
    if (!statSync(path, { throwIfNoEntry: false })?.isFile()) await importFrom(from, specifier);
    else if (IS_TYPESCRIPT.test(path)) await importFile(path);
    else await importFrom(from, pathToFileURL(path).href);
  } catch (cause) {
    throw new JobReactorError('JOB_FILE', `cannot load --import ${specifier}: ${messageOf(cause)}`, { cause });
  }
  preloads.push({ specifier, from });
}
