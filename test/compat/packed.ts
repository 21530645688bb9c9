// What the package checks share: packing the package, and running npm and other commands in a user's project.
import { mkdirSync, readdirSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect } from 'vitest';
import { ROOT, tempDir, TestProcess } from '../support/index.ts';

/** Resolves with what the command printed. */
export async function run(cwd: string, command: string, ...args: string[]) {
  const child = new TestProcess(command, args, { cwd, env: { npm_config_local_prefix: undefined } });
  expect((await child.exited).code, child.output).toBe(0);
  return child.output;
}

export const npm = (cwd: string, ...args: string[]) =>
  run(cwd, 'npm', ...args, '--loglevel=warn', '--prefer-offline', '--no-audit', '--no-fund');

export function write(folder: string, contents: Record<string, string>) {
  for (const [path, content] of Object.entries(contents)) {
    mkdirSync(dirname(join(folder, path)), { recursive: true });
    writeFileSync(join(folder, path), content);
  }
  return folder;
}

/** Resolves with the path of the tarball. */
export async function pack() {
  const folder = tempDir();
  await npm(ROOT, 'pack', '--pack-destination', folder);
  return join(folder, readdirSync(folder)[0]!);
}
