import { resolve } from 'node:path';
import { parseArgs } from 'node:util';
import { messageOf } from '../../scripts/tools/system.mjs';
import { SYSTEMS } from '../systems/index.mjs';
import { SUITES, WORKLOADS } from '../workloads/index.mjs';

const listing = Object.entries(SUITES).map(([suite, workloads]) =>
  [`  ${suite}`, ...workloads.map(({ name, about }) => `    ${name.padEnd(18)}${about}`)].join('\n'),
);

const HELP = `Usage: npm run bench -- [workload or suite…] [flags]

  --systems a,b   Some of ${SYSTEMS.join(', ')}. Default: all
  --rounds N      Default: 3, and 1 for the longest workloads
  --jobs N        The size of the main workloads; the others scale with it. Default: 100000
  --profile DIR   Write CPU profiles of the timed phases, and Redis's command statistics. It slows the run
  --write         Put the results into docs/performance.md, beside those of workloads that were not run

The default suite is "main". "rest" is all the other suites, and "all" is everything.

${listing.join('\n')}`;

/**
 * @param {string} flag
 * @param {string} text
 */
function whole(flag, text) {
  if (!/^[1-9]\d*$/.test(text)) throw new Error(`--${flag}: "${text}" is not a whole number of at least 1`);
  return Number(text);
}

/** @param {string} name */
function systemNamed(name) {
  const system = SYSTEMS.find((each) => each === name);
  if (!system) throw new Error(`--systems: "${name}" is not one of ${SYSTEMS.join(', ')}`);
  return system;
}

/** @param {string} name */
function workloadsNamed(name) {
  if (name === 'all') return WORKLOADS;
  if (name === 'rest') return WORKLOADS.filter((workload) => !SUITES.main.includes(workload));
  const found = Object.hasOwn(SUITES, name) ? SUITES[name] : WORKLOADS.filter((workload) => workload.name === name);
  if (found.length === 0) throw new Error(`"${name}" is not a workload or a suite; --help lists them`);
  return found;
}

function parse() {
  const { values, positionals } = parseArgs({
    allowPositionals: true,
    options: {
      systems: { type: 'string', default: SYSTEMS.join(',') },
      rounds: { type: 'string' },
      jobs: { type: 'string', default: '100000' },
      profile: { type: 'string' },
      write: { type: 'boolean' },
      help: { type: 'boolean', short: 'h' },
    },
  });
  if (values.help) {
    console.log(HELP);
    process.exit(0);
  }
  const systems = [...new Set(values.systems.split(','))].map(systemNamed);
  if (values.write && values.profile) throw new Error('--write cannot be combined with --profile, which slows the run');
  const names = positionals.length > 0 ? positionals.flatMap((each) => each.split(',')) : ['main'];
  const workloads = [...new Set(names.flatMap(workloadsNamed))];
  if (!workloads.some((workload) => workload.systems.some((system) => systems.includes(system)))) {
    throw new Error(`--systems: none of ${systems.join(', ')} takes part in ${names.join(', ')}`);
  }
  return {
    workloads,
    systems,
    rounds: values.rounds === undefined ? undefined : whole('rounds', values.rounds),
    jobs: whole('jobs', values.jobs),
    // npm runs scripts from the package's root, and keeps the folder that the user was in here.
    profile: values.profile && resolve(process.env.INIT_CWD ?? '.', values.profile),
    write: values.write,
  };
}

export function readOptions() {
  try {
    return parse();
  } catch (error) {
    console.error(messageOf(error));
    process.exit(2);
  }
}
