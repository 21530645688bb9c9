import assert from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';

/** How long a check waits for storage before it fails. */
export const TIMEOUT_MS = 15_000;

/** Compares the fields that `expected` has. An absent field equals an undefined one, at any depth. */
export function assertFields<T extends object>(actual: T | undefined, expected: Partial<T>): void {
  assert.ok(actual, `nothing is there to have ${JSON.stringify(expected)}`);
  const picked = Object.fromEntries(Object.keys(expected).map((key) => [key, actual[key as keyof T]]));
  assertJsonEqual(picked, expected);
}

/** Deep equality after a round trip through JSON, which ignores prototypes and undefined fields. */
export function assertJsonEqual(actual: unknown, expected: unknown): void {
  assert.deepEqual(JSON.parse(JSON.stringify([actual]))[0], JSON.parse(JSON.stringify([expected]))[0]);
}

export async function until(what: string, condition: () => unknown): Promise<void> {
  const deadline = performance.now() + TIMEOUT_MS;
  while (!(await condition())) {
    assert.ok(performance.now() < deadline, `waited ${TIMEOUT_MS} ms until ${what}`);
    await sleep(10);
  }
}
