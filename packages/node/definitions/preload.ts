// The modules of `jr-node --import`, which a process loads before its settings and jobs, and then each `defer` thread.
import { statSync } from 'node:fs';
import { resolve } from 'node:path';
import { pathToFileURL } from 'node:url';
import { JobReactorError, messageOf } from '../../core/index.ts';
import { importFrom } from '../installation.ts';
import { importFile } from './loader.ts';

export interface Preload {
  /** A path, a URL or the name of a package. */
  specifier: string;
  /** The folder that it is resolved from, so that the app's packages are found wherever this one is installed. */
  from: string;
}

const IS_TYPESCRIPT = /\.([cm]?ts|tsx)$/;

/** What this process has loaded, in order. */
export const preloads: Preload[] = [];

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
