import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { availableParallelism, cpus, type } from 'node:os';
import { join } from 'node:path';
import { findRedis } from '../../scripts/tools/redis.mjs';
import { ROOT, run } from '../../scripts/tools/system.mjs';
import { SUITES } from '../workloads/index.mjs';
import { chart } from './chart.mjs';
import { cpuTable, tables } from './tables.mjs';

/** @import { Results } from '../types.ts' */

const SAMPLES = join(ROOT, 'bench/results.json');
const PAGE = join(ROOT, 'docs/performance.md');
const SECTION = /(<!-- results -->\n).*(<!-- end of results -->)/s;

/** @param {string} file */
const readJson = (file) => JSON.parse(readFileSync(file, 'utf8'));

export function describeMachine() {
  /**
   * @param {string} name
   * @returns {string}
   */
  const version = (name) => readJson(join(ROOT, 'bench/node_modules', name, 'package.json')).version;
  const redis = /v=(\S+)/.exec(run(findRedis().server, ['--version']))?.[1];
  return (
    `${availableParallelism()} cores of ${cpus()[0].model.trim()}, ${type()}, Node ${process.versions.node}, ` +
    `Redis ${redis}, BullMQ ${version('bullmq')}, bee-queue ${version('bee-queue')}`
  );
}

/**
 * Rewrites the results in the manual. Every sample is kept, so that one suite can be run again by itself.
 * @param {Results} fresh
 */
export function publish(fresh) {
  /** @type {Results} */
  const results = { ...(existsSync(SAMPLES) && readJson(SAMPLES)), ...fresh };
  /** @type {(key: string, value: unknown) => unknown} */
  const rounded = (_key, value) => (typeof value === 'number' && value % 1 ? Number(value.toPrecision(6)) : value);
  writeFileSync(SAMPLES, JSON.stringify(results, rounded));

  const svg = chart(results);
  if (svg) writeFileSync(join(ROOT, 'docs/performance.svg'), svg);
  const machines = new Set(Object.values(results).map(({ machine }) => machine));
  const body = [
    `Measured on ${[...machines].join('; and on ')}.`,
    svg && '![Jobs a second, by workload and system](performance.svg)',
    tables(results),
    cpuTable(results, SUITES.main),
  ];
  const text = `\n${body.filter(Boolean).join('\n\n')}\n\n`;
  const page = readFileSync(PAGE, 'utf8');
  if (!SECTION.test(page)) throw new Error(`${PAGE} has lost the comments that mark its results`);
  writeFileSync(
    PAGE,
    page.replace(SECTION, (_all, start, end) => start + text + end),
  );
  run(process.execPath, [join(ROOT, 'node_modules/oxfmt/bin/oxfmt'), PAGE, SAMPLES], { cwd: ROOT });
  console.error(`\nWrote ${PAGE}`);
}
