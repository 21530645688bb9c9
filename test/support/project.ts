import { mkdirSync, mkdtempSync, realpathSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { onCleanup } from './cleanup.ts';

export const ROOT = fileURLToPath(new URL('../..', import.meta.url));

export function tempDir(): string {
  const directory = realpathSync(mkdtempSync(join(tmpdir(), 'jr-test-')));
  onCleanup(() => rmSync(directory, { recursive: true, force: true }));
  return directory;
}

/** A user's project holding `files` (path to content), in which `job-reactor` and `zod` resolve. ESM by default. */
export function tempProject(files: Record<string, string | Buffer> = {}): string {
  const directory = tempDir();
  mkdirSync(join(directory, 'node_modules'));
  symlinkSync(ROOT, join(directory, 'node_modules/job-reactor'), 'junction');
  symlinkSync(join(ROOT, 'node_modules/zod'), join(directory, 'node_modules/zod'), 'junction');
  for (const [path, content] of Object.entries({ 'package.json': '{ "type": "module" }', ...files })) {
    mkdirSync(dirname(join(directory, path)), { recursive: true });
    writeFileSync(join(directory, path), content);
  }
  return directory;
}
