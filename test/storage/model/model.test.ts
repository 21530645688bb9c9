// Random operations against both storages. For a longer search: MODEL_RUNS=5000 MODEL_SEED=7 npx vitest run model
import assert from 'node:assert/strict';
import * as fc from 'fast-check';
import { beforeAll, test } from 'vitest';
import { calmScenario, scenario, steeredScenario, troubledScenario, waitingScenario } from './operations.ts';
import { compare, onMemory, onRedis } from './storages.ts';
import { type ProbedRedis, startProbedRedis } from '../redis-probes.ts';

const search = { numRuns: Number(process.env.MODEL_RUNS ?? 40), seed: Number(process.env.MODEL_SEED ?? 1) };
const mixedScenario = fc.oneof(scenario, troubledScenario);
const timeout = 60_000 + 3000 * search.numRuns;

let redis: ProbedRedis;
beforeAll(async () => {
  redis = await startProbedRedis();
});

test('memory and Redis give the same answers, and keep the invariants', { timeout }, async () => {
  let whole = 0;
  const agree = fc.asyncProperty(mixedScenario, async (plan) => {
    if (compare(await onMemory(plan), await onRedis(redis, plan), plan)) whole++;
  });
  await fc.assert(agree, search);
  assert.ok(whole > 0.8 * search.numRuns, `only ${whole} scenarios were compared to their end`);
});

test('they also agree over long runs of outcomes that the node prepares', { timeout }, async () => {
  const agree = fc.asyncProperty(calmScenario, async (plan) => {
    compare(await onMemory(plan), await onRedis(redis, plan), plan);
  });
  await fc.assert(agree, search);
});

test('they also agree while jobs are paused, throttled and limited', { timeout }, async () => {
  const agree = fc.asyncProperty(steeredScenario, async (plan) => {
    compare(await onMemory(plan), await onRedis(redis, plan), plan);
    await onRedis(redis, plan, 2);
  });
  await fc.assert(agree, search);
});

test('they also agree while jobs sleep and wait for messages', { timeout }, async () => {
  const agree = fc.asyncProperty(waitingScenario, async (plan) => {
    compare(await onMemory(plan), await onRedis(redis, plan), plan);
    await onRedis(redis, plan, 2);
  });
  await fc.assert(agree, search);
});

test('Redis keeps the invariants when each script leaves work to the next', { timeout }, async () => {
  const holds = fc.asyncProperty(mixedScenario, async (plan) => {
    await onRedis(redis, plan, 2);
  });
  await fc.assert(holds, search);
});
