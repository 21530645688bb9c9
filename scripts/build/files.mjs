import { mkdirSync, readdirSync, writeFileSync } from 'node:fs';
import { dirname, join, posix } from 'node:path';
import { ROOT } from '../tools/system.mjs';

export const DIST = join(ROOT, 'dist');

/** The modules that tsc has written, relative to dist/. */
export function builtModules() {
  return readdirSync(DIST, { recursive: true, encoding: 'utf8' })
    .map((path) => path.replaceAll('\\', '/'))
    .filter((path) => path.endsWith('.js') && !path.startsWith('cjs/'));
}

/**
 * @param {string} path Relative to dist/.
 * @param {string} text
 */
export function writeToDist(path, text) {
  mkdirSync(dirname(join(DIST, path)), { recursive: true });
  writeFileSync(join(DIST, path), text);
}

/**
 * The specifier by which one file of dist/ imports another.
 * @param {string} from
 * @param {string} to
 */
export function specifierOf(from, to) {
  return posix.relative(posix.dirname(from), to).replace(/^(?!\.)/, './');
}
