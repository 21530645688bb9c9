import { beforeAll, test } from 'vitest';

/**
 * Tests that mostly wait, run all at once. Under `test.concurrent` the first to end would clean up after the others, so
 * these run before the file's tests, and what they start is cleaned up with the file.
 */
export function sideBySide(tests: Record<string, () => Promise<void>>): void {
  const runs = new Map<string, Promise<void>>();
  beforeAll(async () => {
    for (const [name, run] of Object.entries(tests)) runs.set(name, run());
    await Promise.allSettled(runs.values());
  }, 120_000);
  for (const name of Object.keys(tests)) test(name, () => runs.get(name));
}
