// Finds the files that source files import, by reading them. Node does not tell which ES modules it has loaded, and a
// file with a syntax error has imports too. A match in a comment or a string only adds a file.
import { readFileSync, statSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { installedFile } from '../installation.ts';
import { resolveImport } from './jiti.ts';

const SPECIFIER = /(?<=\b(?:from|import|require)\s*\(?\s*['"`])[^'"`\n]+/g;

function isAppFile(file: string): boolean {
  if (/[\\/]node_modules[\\/]/.test(file) || file.startsWith(installedFile('.'))) return false;
  return statSync(file, { throwIfNoEntry: false })?.isFile() === true;
}

/** `roots` and all that they import, directly or not, but for installed packages. */
export function appFilesFrom(roots: string[]): string[] {
  const found = new Set(roots.filter(isAppFile));
  for (const file of found) {
    for (const specifier of readFileSync(file, 'utf8').match(SPECIFIER) ?? []) {
      const url = resolveImport(specifier, file) ?? resolveImport(specifier.replace(/\.js$/, ''), file);
      if (url?.startsWith('file:') && isAppFile(fileURLToPath(url))) found.add(fileURLToPath(url));
    }
  }
  return [...found];
}
