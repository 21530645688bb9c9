// Loads the job directory.
import { readdirSync, realpathSync, statSync } from 'node:fs';
import { join, relative, resolve } from 'node:path';
import { pathToFileURL } from 'node:url';
import { JobReactorError, messageOf } from '../../core/index.ts';
import { registry } from './define.ts';

const IS_CODE = /\.(ts|mts|cts|js|mjs|cjs)$/;
const IS_NOT_A_JOB = /\.(test|spec|d)\.\w+$/;
const SKIPPED = /^(\..*|node_modules|__tests__|__mocks__)$/;

const tried = new Set<string>();
let importer: Promise<(path: string) => Promise<unknown>> | undefined;

/** Loads a TypeScript or JavaScript module, in either module syntax, once. */
export async function importFile(path: string): Promise<unknown> {
  importer ??= import('jiti').then(({ createJiti }) => {
    const jiti = createJiti(pathToFileURL(resolve('job-reactor')).href, { sourceMaps: true });
    return (file) => jiti.import(file);
  });
  return (await importer)(resolve(path));
}

export function isDirectory(path: string): boolean {
  return statSync(path, { throwIfNoEntry: false })?.isDirectory() === true;
}

function jobFiles(directory: string, seen: Set<string>): string[] {
  // A link may lead back up the tree.
  if (seen.size === seen.add(realpathSync(directory)).size) return [];
  return readdirSync(directory)
    .filter((name) => !SKIPPED.test(name))
    .toSorted()
    .flatMap((name) => {
      const path = join(directory, name);
      if (isDirectory(path)) return jobFiles(path, seen);
      return IS_CODE.test(name) && !IS_NOT_A_JOB.test(name) ? [path] : [];
    });
}

/** In order of path. */
export async function loadJobs(directory: string): Promise<void> {
  // An app under its own TypeScript loader may have imported some, and ours would run those again. One that failed
  // halfway under ours must fail again.
  const imported = new Set([...registry.files].filter((file) => !tried.has(file)));
  for (const file of jobFiles(directory, new Set())) {
    try {
      const real = realpathSync(file);
      if (imported.has(real)) continue;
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
