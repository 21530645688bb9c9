// Results as Markdown, padded so that it reads well in a terminal too.
import { median, spread } from '../harness/statistics.mjs';
import { PEERS, SYSTEMS, TITLES } from '../systems/index.mjs';
import { SUITES, WORKLOADS } from '../workloads/index.mjs';

/** @import { Figures, Result, Results, Row, System, Workload } from '../types.ts' */

/** @type {Record<string, string>} */
const HEADINGS = {
  main: 'Against BullMQ and bee-queue',
  mixes: 'Other mixes of jobs',
  races: 'Other workloads',
  uses: 'Other ways to use it',
  growth: 'Growth',
  memory: 'Memory',
  scale: 'Scale',
  features: 'Threads, groups and workflows',
};
/** @type {Array<{ system: System, storage: string }>} */
const STORAGES = [
  { system: 'redis', storage: 'Redis' },
  { system: 'memory', storage: 'memory' },
];

/** @param {number} value */
export function number(value) {
  const digits = Math.abs(value) < 1 ? { maximumFractionDigits: 2 } : { maximumSignificantDigits: 3 };
  return value.toLocaleString('en-US', digits);
}

/** @type {(value: number, unit: string) => string} */
const withUnit = (value, unit) => number(value) + (/^[×%]/.test(unit) ? unit : ` ${unit}`);
/** @param {number} share */
const percent = (share) => `${(share * 100).toFixed(share > 0 && share < 0.01 ? 1 : 0)}%`;

/**
 * @param {string[]} head
 * @param {string[][]} rows
 */
function table(head, rows) {
  const widths = head.map((_, column) => Math.max(3, ...[head, ...rows].map((cells) => cells[column].length)));
  /** @param {string[]} cells */
  const line = (cells) => `| ${cells.map((cell, column) => cell.padEnd(widths[column])).join(' | ')} |`;
  return [head, widths.map((width) => '-'.repeat(width)), ...rows].map(line).join('\n');
}

/**
 * A figure in each round. A system that failed a round has none, so a broken run never passes for a fast one.
 * @param {Result} result
 * @param {System} system
 * @param {string} key
 */
export function valuesOf(result, system, key) {
  if (result.failures[system]) return [];
  return (result.samples[system] ?? []).map(({ figures }) => figures[key]).filter((value) => value !== undefined);
}

/** @type {(result: Result, row: Row) => string} */
export const titleOf = ({ jobs }, { title }) => (typeof title === 'function' ? title(jobs) : title);

/**
 * @param {Result} result
 * @param {System} system
 * @param {Row} row
 */
function cell(result, system, { key, unit }) {
  if (result.failures[system]) return 'failed';
  const values = valuesOf(result, system, key);
  if (values.length === 0) return '';
  return withUnit(median(values), unit) + (values.length > 1 ? ` ±${percent(spread(values))}` : '');
}

/**
 * @param {number} value
 * @param {number} target
 * @param {boolean} isFloor
 */
function verdict(value, target, isFloor) {
  if (isFloor ? value >= target : value <= target) return 'met';
  return `**missed** by ${percent(Math.abs(value / target - 1))}`;
}

/**
 * One system's median over another's, with the verdict if the row has a target for that pair.
 * @param {Result} result
 * @param {Row} row
 * @param {System} system
 * @param {System} other
 */
function ratioCell(result, row, system, other) {
  const isFloor = row.unit === 'jobs/s';
  const sign = isFloor ? '≥' : '≤';
  const target = row.targets?.[system]?.[other];
  const own = valuesOf(result, system, row.key);
  const theirs = valuesOf(result, other, row.key);
  if (own.length === 0 || theirs.length === 0) return target ? `(${sign} ${target}×: not measured)` : '';
  const ratio = median(own) / median(theirs);
  return `${number(ratio)}×${target ? ` (${sign} ${target}×: ${verdict(ratio, target, isFloor)})` : ''}`;
}

/**
 * @param {Result} result
 * @param {Row} row
 */
function raceRows(result, row) {
  const ours = STORAGES.map(({ system }) => system).filter((system) => cell(result, system, row));
  /** @type {System[]} */
  const shown = ours.length > 0 ? ours : ['redis'];
  const rowTitle = titleOf(result, row);
  const rows = shown.map((system, index) => {
    const ratios = PEERS.map((peer) => ratioCell(result, row, system, peer));
    const title = system === 'redis' ? rowTitle : `${index > 0 ? 'The same' : rowTitle}, memory storage`;
    const peers = PEERS.map((peer) => (index === 0 ? cell(result, peer, row) : ''));
    return [title, result.jobs.toLocaleString('en-US'), cell(result, system, row), ...peers, ...ratios];
  });
  if (ours.includes('memory') && row.targets?.memory?.redis) {
    const blanks = PEERS.flatMap(() => ['', '']);
    rows.push(['Memory storage ÷ Redis', '', ratioCell(result, row, 'memory', 'redis'), ...blanks]);
  }
  return rows;
}

/**
 * @param {Result} result
 * @param {Row} row
 */
function soloRows(result, row) {
  const target = row.atLeast ?? row.atMost;
  const isFloor = row.atLeast !== undefined;
  return STORAGES.filter(({ system }) => cell(result, system, row)).map(({ system, storage }) => {
    const cells = [titleOf(result, row), storage, cell(result, system, row)];
    if (target === undefined) return [...cells, ''];
    const values = valuesOf(result, system, row.key);
    const outcome = values.length > 0 ? verdict(median(values), target, isFloor) : 'not measured';
    return [...cells, `${isFloor ? '≥' : '≤'} ${withUnit(target, row.unit)}: ${outcome}`];
  });
}

/** @param {Results} results */
export function tables(results) {
  const peers = PEERS.map((peer) => TITLES[peer]);
  const raceHead = ['Workload', 'Jobs', 'job-reactor', ...peers, ...peers.map((peer) => `÷ ${peer} (target)`)];
  return Object.entries(SUITES)
    .flatMap(([suite, workloads]) => {
      const { race } = workloads[0];
      const rows = workloads
        .filter(({ name }) => results[name])
        .flatMap(({ name, rows }) => rows.flatMap((row) => (race ? raceRows : soloRows)(results[name], row)));
      const head = race ? raceHead : ['Measure', 'Storage', 'Result', 'Target'];
      return rows.length > 0 ? [`### ${HEADINGS[suite]}`, table(head, rows)] : [];
    })
    .join('\n\n');
}

/** @param {Results} results */
export function cpuTable(results, workloads = WORKLOADS) {
  const rows = [];
  for (const { name } of workloads.filter((workload) => results[workload.name])) {
    for (const system of SYSTEMS) {
      const samples = results[name].samples[system] ?? [];
      for (const phase of Object.keys(samples[0]?.cpu ?? {})) {
        const cells = ['app', 'node', 'redis'].map((role) =>
          role in samples[0].cpu[phase] ? number(median(samples.map(({ cpu }) => cpu[phase][role]))) : '',
        );
        rows.push([phase === 'run' ? name : `${name}: ${phase}`, TITLES[system], ...cells]);
      }
    }
  }
  return rows.length > 0
    ? `### CPU a job, in µs\n\n${table(['Workload', 'System', 'App', 'Node', 'Redis'], rows)}`
    : '';
}

/**
 * @param {Workload} workload
 * @param {Figures} figures
 */
export function describeTrial({ rows }, figures) {
  const measured = rows.flatMap(({ key, unit }) => {
    const value = figures[key];
    return value === undefined ? [] : `${key} ${withUnit(value, unit)}`;
  });
  return measured.join(', ');
}
