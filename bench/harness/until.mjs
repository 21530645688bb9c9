import { setTimeout as sleep } from 'node:timers/promises';

/**
 * Waits for a condition, outside the timed phases.
 * @param {string} wanted
 * @param {() => boolean | Promise<boolean>} condition
 */
export async function until(wanted, condition, timeout = 30_000) {
  const deadline = performance.now() + timeout;
  while (!(await condition())) {
    if (performance.now() > deadline) throw new Error(`gave up waiting until ${wanted}`);
    await sleep(20);
  }
}
