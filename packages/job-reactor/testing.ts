// The `job-reactor/testing` entry.
import { TestKit } from './testing/kit.ts';
import type { TestJob, TestOptions, TestReactor, TestRun } from './testing/types.ts';

export type { TestJob, TestOptions, TestReactor, TestRun };

/**
 * Takes `JR` over until `stop`: the real distributor and node, on an empty memory storage and a clock that only
 * `advance` moves. It opens no socket. An earlier test reactor that was left running is stopped.
 */
export function testReactor(options: TestOptions = {}): TestReactor {
  return new TestKit(options);
}
