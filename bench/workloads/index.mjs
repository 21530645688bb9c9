// A workload has:
//   name, about   for the command line
//   scale         its size, as a multiple of --jobs
//   run           (lab, jobs) => figures, by key; one call is one round on one system
//   rows          what to report: { key, title, unit }, and a target if there is one
// A race's target is `targets: { redis: { bullmq: 5 } }`, a ratio of our figure to the peer's: a floor for rates, and
// a ceiling for other units. `memory: { redis: 1 }` compares our two storages in the same way. Any other target is
// `atMost` or `atLeast`.
import { SYSTEMS } from '../systems/index.mjs';
import { features } from './features.mjs';
import { growth } from './growth.mjs';
import { memory } from './memory.mjs';
import { apps, mixes } from './mixes.mjs';
import { main, races } from './races.mjs';
import { scale } from './scale.mjs';
import { underAcl, uses } from './uses.mjs';

const race = (workload) => ({ race: true, systems: SYSTEMS, rounds: 3, scale: 1, ...workload });
const solo = (workload) => ({ race: false, systems: ['redis'], rounds: 1, scale: 1, ...workload });

export const SUITES = {
  main: [...apps, ...main].map(race),
  mixes: mixes.map(race),
  races: [...races, underAcl].map(race),
  uses: uses.map(solo),
  growth: growth.map(solo),
  memory: memory.map(solo),
  scale: scale.map(solo),
  features: features.map(solo),
};

export const WORKLOADS = Object.values(SUITES).flat();
