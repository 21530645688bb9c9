import { existsSync, lstatSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { npm } from './system.mjs';

/** @param {...string} path */
const readJson = (...path) => JSON.parse(readFileSync(join(...path), 'utf8'));

/**
 * Runs `npm ci` in a package's folder, unless what its lock file lists is there already.
 * @param {string} directory
 */
export function install(directory) {
  // `npm ci` would empty the folder that a link points to, and that belongs to another checkout.
  if (lstatSync(join(directory, 'node_modules'), { throwIfNoEntry: false })?.isSymbolicLink()) return;

  /** @type {Record<string, { version?: string, optional?: boolean, devOptional?: boolean }>} */
  const locked = readJson(directory, 'package-lock.json').packages;
  const complete = Object.entries(locked)
    .filter(([path, { optional, devOptional }]) => path !== '' && !optional && !devOptional)
    .every(
      ([path, { version }]) =>
        existsSync(join(directory, path, 'package.json')) &&
        readJson(directory, path, 'package.json').version === version,
    );
  if (complete) return;
  npm(['ci', '--include=dev', '--ignore-scripts', '--no-audit', '--no-fund'], { cwd: directory, stdio: 'inherit' });
}
