import { parseArgs } from 'node:util';

/** @import { LabOptions } from './lab.mjs' */
/**
 * @typedef {Required<Omit<LabOptions, 'directory'>> & {
 *   jobs: number, rounds: number, keep?: boolean, json?: boolean, help?: boolean
 * }} Options
 */

export const USAGE = `Usage: npm run chaos -- [flags]

Sends numbered jobs through two apps and three nodes while it breaks them, and fails if any job is lost.

  --jobs N        how many jobs (default: 200000)
  --seed N        picks the faults and the mix of jobs (default: 1)
  --storage KIND  redis or memory (default: redis)
  --shards N      on Redis (default: 1)
  --rounds N      how often each kind of fault strikes (default: once for each 50000 jobs)
  --lease MS      the nodes' lease (default: 3000)
  --no-faults     break nothing, and so allow no repeat
  --keep          keep the logs and journals of a run that passes
  --json          print the result as JSON`;

/**
 * @param {string[]} args
 * @returns {Options}
 */
export function readOptions(args) {
  const text = /** @type {const} */ ({ type: 'string' });
  const flag = /** @type {const} */ ({ type: 'boolean' });
  const { values } = parseArgs({
    args,
    options: {
      jobs: text,
      seed: text,
      storage: text,
      shards: text,
      rounds: text,
      lease: text,
      'no-faults': flag,
      keep: flag,
      json: flag,
      help: flag,
    },
  });
  /** @type {(name: keyof typeof values, least: number, fallback: number) => number} */
  const whole = (name, least, fallback) => {
    const given = String(values[name] ?? fallback);
    if (/^\d{1,9}$/.test(given) && Number(given) >= least) return Number(given);
    throw new Error(`--${name}: "${given}" is not a whole number of at least ${least}`);
  };
  const { storage = 'redis', keep, json, help } = values;
  if (storage !== 'redis' && storage !== 'memory') throw new Error(`--storage: "${storage}" is not redis or memory`);
  const jobs = whole('jobs', 1, 200_000);
  const shards = whole('shards', 1, 1);
  if (storage === 'memory' && shards > 1) throw new Error('--shards: memory storage has one shard');
  const rounds = values['no-faults'] ? 0 : whole('rounds', 1, Math.ceil(jobs / 50_000));
  return {
    jobs,
    seed: whole('seed', 0, 1),
    storage,
    shards,
    rounds,
    lease: whole('lease', 1000, 3000),
    keep,
    json,
    help,
  };
}
