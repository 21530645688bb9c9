// The rules of the storage contract, as checks that any test runner can run.
import type { Storage } from '../contract.ts';
import { ADDING } from './adding.ts';
import { CLAIMING } from './claiming.ts';
import { COMMANDS } from './commands.ts';
import { CONNECTIONS } from './connections.ts';
import { FAMILIES } from './families.ts';
import { LEASES } from './leases.ts';
import { LIMITS } from './limits.ts';
import { NOTICES } from './notices.ts';
import { READING } from './reading.ts';
import { REPORTS } from './reports.ts';
import { RETENTION } from './retention.ts';
import { type Checks, Harness } from './harness.ts';
import { SCHEDULES } from './schedules.ts';

export interface ConformanceCheck {
  name: string;
  /** Rejects if the storage breaks the rule. It takes a few seconds at most, in a new namespace. */
  run(this: void): Promise<void>;
}

export interface ConformanceOptions {
  /** How many shards each namespace has. Default 1. */
  shards?: number;
}

const TOPICS: Record<string, Checks> = {
  connections: CONNECTIONS,
  adding: ADDING,
  claiming: CLAIMING,
  limits: LIMITS,
  reports: REPORTS,
  schedules: SCHEDULES,
  commands: COMMANDS,
  families: FAMILIES,
  retention: RETENTION,
  notices: NOTICES,
  leases: LEASES,
  reading: READING,
};

/** `create` is called once for each check, when it runs. It may return the same storage each time. */
export function conformanceChecks(
  create: () => Storage | Promise<Storage>,
  { shards = 1 }: ConformanceOptions = {},
): ConformanceCheck[] {
  return Object.entries(TOPICS).flatMap(([topic, checks]) =>
    Object.entries(checks).map(([rule, check]) => ({
      name: `${topic}: ${rule}`,
      async run(): Promise<void> {
        const harness = await Harness.start(await create(), shards);
        try {
          await check(harness);
        } finally {
          await harness.close();
        }
      },
    })),
  );
}
