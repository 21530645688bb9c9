// What the set-up scripts need from the machine. Nothing here may import a dependency: it runs before `npm ci`.
import { spawnSync } from 'node:child_process';
import { existsSync, mkdirSync, mkdtempSync, realpathSync, renameSync, rmSync } from 'node:fs';
import { delimiter, dirname, join, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';

/** @import { SpawnSyncOptions } from 'node:child_process' */

export const ROOT = fileURLToPath(new URL('../..', import.meta.url));

/** @param {unknown} error */
export const messageOf = (error) => (error instanceof Error ? error.message : String(error));

/**
 * The first of these commands that is on PATH.
 * @param {...string} commands
 */
export function onPath(...commands) {
  const directories = (process.env.PATH ?? '').split(delimiter).filter(Boolean);
  const suffix = process.platform === 'win32' ? '.exe' : '';
  return commands.flatMap((command) => directories.map((dir) => join(dir, command + suffix))).find(existsSync);
}

/**
 * Runs a command and returns its stdout. If it fails, throws with the end of its stderr.
 * @param {string} command
 * @param {string[]} args
 * @param {SpawnSyncOptions} [options]
 */
export function run(command, args, options = {}) {
  const { status, error, stdout, stderr } = spawnSync(command, args, { ...options, encoding: 'utf8' });
  if (status === 0) return stdout;
  const reason =
    error?.message ?? ((stderr?.trim() || stdout?.trim())?.split('\n').slice(-5).join('\n') || `exit code ${status}`);
  throw new Error(`${command} failed: ${reason}`);
}

/**
 * @param {string[]} args
 * @param {SpawnSyncOptions} [options]
 */
export function npm(args, options) {
  return run('npm', args, { shell: process.platform === 'win32', ...options });
}

/** Beside the real node_modules, so that work trees which link to one install share one cache. */
function cacheDirectory() {
  if (process.env.TOOLS_CACHE) return resolve(process.env.TOOLS_CACHE);
  const modules = join(ROOT, 'node_modules');
  return join(existsSync(modules) ? dirname(realpathSync(modules)) : ROOT, '.cache');
}

/**
 * Returns the cache's folder `name`, calling `fill` to make it on first use. It is filled aside and renamed into
 * place, so callers that race need no lock, and one that is interrupted leaves nothing half made.
 * @param {string} name
 * @param {(directory: string) => void} fill
 */
export function cached(name, fill) {
  const target = join(cacheDirectory(), name);
  if (existsSync(target)) return target;
  console.error(`Preparing ${name} in ${target}`);
  mkdirSync(dirname(target), { recursive: true });
  const staging = mkdtempSync(`${target}.partial-`);
  try {
    fill(staging);
    renameSync(staging, target);
  } catch (error) {
    if (!existsSync(target)) throw error;
  } finally {
    rmSync(staging, { recursive: true, force: true });
  }
  return target;
}
