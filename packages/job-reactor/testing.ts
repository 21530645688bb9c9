// The `job-reactor/testing` entry.
import { Kit } from './testing/kit.ts';
import type { TestJob, TestOptions, TestReactor, TestRun } from './testing/types.ts';

export type { TestJob, TestOptions, TestReactor, TestRun };

/**
 * Takes `JR` over until `stop`: the real engine, on an empty memory storage and a clock that only `advance` moves. It
 * opens no socket. An earlier one that was left running is stopped.
 */
export function testReactor(options: TestOptions = {}): TestReactor {
  return new Kit(options);
}
