// Every workload, by suite. types.ts says what a workload is made of.
import { SYSTEMS } from '../systems/index.mjs';
import { batches } from './batches.mjs';
import { features } from './features.mjs';
import { growth } from './growth.mjs';
import { memory } from './memory.mjs';
import { apps, mixes } from './mixes.mjs';
import { main, races } from './races.mjs';
import { scale } from './scale.mjs';
import { underAcl, uses } from './uses.mjs';
import { waits } from './waits.mjs';

/** @import { Workload, WorkloadSpec } from '../types.ts' */

/**
 * Defaults for a workload that is compared with the peers.
 * @type {(workload: WorkloadSpec) => Workload}
 */
const race = (workload) => ({ race: true, systems: SYSTEMS, rounds: 3, scale: 1, ...workload });
/**
 * Defaults for a workload that only job-reactor runs.
 * @type {(workload: WorkloadSpec) => Workload}
 */
const solo = (workload) => ({ race: false, systems: ['redis'], rounds: 1, scale: 1, ...workload });

/** @type {Record<string, Workload[]>} */
export const SUITES = {
  main: [...apps, ...main].map(race),
  mixes: mixes.map(race),
  races: [...races, underAcl].map(race),
  uses: uses.map(solo),
  growth: growth.map(solo),
  memory: memory.map(solo),
  scale: scale.map(solo),
  features: [...features, ...waits, batches].map(solo),
};

export const WORKLOADS = Object.values(SUITES).flat();
