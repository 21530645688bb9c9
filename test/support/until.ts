import { setTimeout as sleep } from 'node:timers/promises';

type Truthy<T> = Exclude<T, false | 0 | '' | null | undefined>;

/** A costly condition, such as one that runs redis-cli, is tried less often: it gets about a fifth of the time. */
const pauseAfter = (cost: number) => Math.min(Math.max(4 * cost, 10), 100);

/**
 * Resolves with the condition's first truthy value. A condition that throws is tried again, so it may query a server
 * that is still starting. `timeout` is in milliseconds.
 */
export async function until<T>(condition: () => T | Promise<T>, { timeout = 20_000 } = {}): Promise<Truthy<T>> {
  const deadline = performance.now() + timeout;
  for (;;) {
    const triedAt = performance.now();
    let cause: unknown;
    try {
      const value = await condition();
      if (value) return value as Truthy<T>;
    } catch (error) {
      cause = error;
    }
    if (performance.now() > deadline) throw new Error(`not true within ${timeout} ms: ${String(condition)}`, { cause });
    await sleep(pauseAfter(performance.now() - triedAt));
  }
}
