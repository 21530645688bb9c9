// Imports the files of the job directory, which define their jobs as they load. Nodes and their threads both use it.
import { readdirSync, realpathSync, statSync } from 'node:fs';
import { join, relative, resolve } from 'node:path';
import { JobReactorError, messageOf } from '../../core/index.ts';
import type * as Compile from '../compile/index.ts';
import { importInstalled } from '../installation.ts';
import { registry } from './registry.ts';

const IS_CODE = /\.(ts|mts|cts|js|mjs|cjs)$/;
const IS_NOT_A_JOB = /\.(test|spec|d)\.\w+$/;
const SKIPPED = /^(\..*|node_modules|__tests__|__mocks__)$/;

/** The files that `loadJobs` has imported, or has tried to. */
const tried = new Set<string>();
/** Every file that `importFile` has been given. */
const entryFiles = new Set<string>();
let compile: typeof Compile | undefined;

/** Loads a TypeScript or JavaScript module, in either module syntax, once. */
export async function importFile(path: string): Promise<unknown> {
  const file = resolve(path);
  compile ??= (await importInstalled('node/compile/index.js')) as typeof Compile;
  entryFiles.add(file);
  return compile.runFile(file);
}

/** The absolute paths of the files loaded here and of what they import from the app, after a failed load too. */
export function importedFiles(): string[] {
  return compile?.appFilesFrom([...entryFiles]) ?? [];
}

export function isDirectory(path: string): boolean {
  return statSync(path, { throwIfNoEntry: false })?.isDirectory() === true;
}

export function jobFiles(directory: string, seen = new Set<string>()): string[] {
  // A symbolic link may lead back up the tree.
  const real = realpathSync(directory);
  if (seen.has(real)) return [];
  seen.add(real);
  return readdirSync(directory)
    .filter((name) => !SKIPPED.test(name))
    .toSorted()
    .flatMap((name) => {
      const path = join(directory, name);
      if (isDirectory(path)) return jobFiles(path, seen);
      return IS_CODE.test(name) && !IS_NOT_A_JOB.test(name) ? [path] : [];
    });
}

/** Imports every job file under `directory`, in order of path. */
export async function loadJobs(directory: string): Promise<void> {
  // An app with its own TypeScript loader may have imported some job files, and our loader would run those again. Files
  // that we tried ourselves are not skipped, so that one which threw after defining a job throws again.
  const importedByApp = new Set([...registry.files].filter((file) => !tried.has(file)));
  for (const file of jobFiles(directory, new Set())) {
    try {
      const real = realpathSync(file);
      if (importedByApp.has(real)) continue;
      tried.add(real);
      await importFile(file);
    } catch (cause) {
      const reason = messageOf(cause)
        .replace(/\nRequire stack:[^]*/, '')
        .replaceAll(/\s*\n\s*/g, ' ')
        .trim();
      throw new JobReactorError('JOB_FILE', `cannot load ${relative('.', file)}: ${reason}`, { cause });
    }
  }
}
