import { beforeAll, test } from 'vitest';

/**
 * Tests that mostly wait, run all at once. Under `test.concurrent` the first to end would clean up after the others, so
 * these run before the file's tests, and what they start is cleaned up with the file.
 */
export function sideBySide(tests: Record<string, () => Promise<void>>): void {
  const runs = new Map<string, Promise<void>>();
  // oxlint-disable-next-line no-empty-pattern -- vitest reads the pattern to find the fixtures
  beforeAll(async ({}, suite) => {
    for (const { name, mode } of suite.tasks) if (mode === 'run' && tests[name]) runs.set(name, tests[name]());
    await Promise.allSettled(runs.values());
  }, 120_000);
  for (const name of Object.keys(tests)) test(name, () => runs.get(name));
}
