// The benchmark's command: `npm run bench -- --help`. docs/performance.md gives the method.
import { messageOf } from '../scripts/tools/system.mjs';
import { Lab } from './harness/lab.mjs';
import { readOptions } from './harness/options.mjs';
import { describeMachine, publish } from './report/publish.mjs';
import { cpuTable, describeTrial, tables } from './report/tables.mjs';

/** @import { Results, System, Workload } from './types.ts' */

const options = readOptions();
const machine = describeMachine();
/** @type {Results} */
const results = {};

/**
 * @param {Workload} workload
 * @param {System} system
 * @param {number} round
 */
async function trial(workload, system, round) {
  const result = results[workload.name];
  const label = `${workload.name}, ${system}, round ${round}`;
  const lab = new Lab({ system, profiles: options.profile, label: `${workload.name}-${system}-${round}` });
  try {
    const figures = await lab.run(() => workload.run(lab, result.jobs));
    result.samples[system] ??= [];
    result.samples[system].push({ figures, cpu: lab.cpu });
    console.error(`${label}: ${describeTrial(workload, figures)}`);
  } catch (error) {
    result.failures[system] = messageOf(error).split('\n')[0];
    console.error(`${label} FAILED: ${messageOf(error)}\n${lab.output()}`);
    process.exitCode = 1;
  }
}

for (const workload of options.workloads) {
  const systems = options.systems.filter((system) => workload.systems.includes(system));
  if (systems.length === 0) continue;
  const jobs = Math.max(20, Math.round(options.jobs * workload.scale));
  results[workload.name] = { jobs, machine, samples: {}, failures: {} };
  for (let round = 0; round < (options.rounds ?? workload.rounds); round++) {
    // Each round starts with another system, so that a machine which warms up or slows down favours none.
    for (const index of systems.keys()) await trial(workload, systems[(index + round) % systems.length], round + 1);
  }
}

console.log(`\n${machine}\n\n${tables(results)}\n\n${cpuTable(results)}`);
if (options.profile) console.error(`\nThe profiles are in ${options.profile}`);
if (options.write && process.exitCode) console.error('\nNothing was written, because a run failed.');
else if (options.write) publish(results);
