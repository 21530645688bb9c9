// The rules of the storage contract, as checks that any test runner can run.
import assert from 'node:assert/strict';
import { invalid } from '../../core/index.ts';
import type { Feature, Storage } from '../contract.ts';
import { FEATURES } from '../rules.ts';
import { ADDING } from './adding.ts';
import { CLAIMING } from './claiming.ts';
import { COMMANDS } from './commands.ts';
import { CONNECTIONS } from './connections.ts';
import { FAMILIES } from './families.ts';
import { KEPT_FAMILIES } from './kept-families.ts';
import { KEPT_ORDER } from './kept-order.ts';
import { LEASES } from './leases.ts';
import { LIMITS } from './limits.ts';
import { NOTICES } from './notices.ts';
import { READING } from './reading.ts';
import { REPORTS } from './reports.ts';
import { RETENTION } from './retention.ts';
import { type Checks, Harness } from './harness.ts';
import { SCHEDULES } from './schedules.ts';
import { STEERING } from './steering.ts';
import { TRANSITIONS } from './transitions.ts';
import { WAITS } from './waits.ts';

export interface ConformanceCheck {
  name: string;
  /** Rejects if the storage breaks the rule. It takes a few seconds at most, in a new namespace. */
  run(this: void): Promise<void>;
}

export interface ConformanceOptions {
  /** How many shards each namespace has. Default 1. */
  shards?: number;
  /** The optional parts of the contract that the storage has. Each adds its checks. */
  features?: readonly Feature[];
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

const FEATURE_CHECKS: Partial<Record<Feature, Checks>> = {
  transitions: { ...TRANSITIONS, ...KEPT_FAMILIES, ...KEPT_ORDER },
  waits: WAITS,
  steering: STEERING,
};

function checksOf(feature: Feature): Checks {
  if (!FEATURES.includes(feature)) throw invalid('features', `there is no ${feature}; use ${FEATURES.join(', ')}`);
  return {
    async 'the connection declares the feature'({ app }) {
      assert.ok(app.features?.includes(feature), `Connection.features lacks ${feature}`);
    },
    ...FEATURE_CHECKS[feature],
  };
}

/** `create` is called once for each check, when it runs. It may return the same storage each time. */
export function conformanceChecks(
  create: () => Storage | Promise<Storage>,
  { shards = 1, features = [] }: ConformanceOptions = {},
): ConformanceCheck[] {
  const topics = { ...TOPICS };
  for (const feature of features) topics[feature] = checksOf(feature);
  return Object.entries(topics).flatMap(([topic, checks]) =>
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
