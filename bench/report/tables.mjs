// Results as Markdown, padded so that it reads well in a terminal too.
import { median, spread } from '../harness/statistics.mjs';
import { PEERS, SYSTEMS, TITLES } from '../systems/index.mjs';
import { SUITES, WORKLOADS } from '../workloads/index.mjs';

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
const STORAGES = { redis: 'Redis', memory: 'memory' };

export function number(value) {
  const digits = Math.abs(value) < 1 ? { maximumFractionDigits: 2 } : { maximumSignificantDigits: 3 };
  return value.toLocaleString('en-US', digits);
}

const withUnit = (value, unit) => number(value) + (/^[×%]/.test(unit) ? unit : ` ${unit}`);
const percent = (share) => `${(share * 100).toFixed(share > 0 && share < 0.01 ? 1 : 0)}%`;

function table(head, rows) {
  const widths = head.map((_, column) => Math.max(3, ...[head, ...rows].map((cells) => cells[column].length)));
  const line = (cells) => `| ${cells.map((cell, column) => cell.padEnd(widths[column])).join(' | ')} |`;
  return [head, widths.map((width) => '-'.repeat(width)), ...rows].map(line).join('\n');
}

/** A figure in each round. A system that failed a round has none, so a broken run never passes for a fast one. */
export function valuesOf(result, system, key) {
  if (result.failures[system]) return [];
  return (result.samples[system] ?? []).map(({ figures }) => figures[key]).filter((value) => value !== undefined);
}

function cell(result, system, { key, unit }) {
  if (result.failures[system]) return 'failed';
  const values = valuesOf(result, system, key);
  if (values.length === 0) return '';
  return withUnit(median(values), unit) + (values.length > 1 ? ` ±${percent(spread(values))}` : '');
}

function verdict(value, target, isFloor) {
  if (isFloor ? value >= target : value <= target) return 'met';
  return `**missed** by ${percent(Math.abs(value / target - 1))}`;
}

/** One system's median over another's, with the verdict if the row has a target for that pair. */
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

function raceRows(result, row) {
  const ours = Object.keys(STORAGES).filter((system) => cell(result, system, row));
  const rows = (ours.length > 0 ? ours : ['redis']).map((system, index) => {
    const ratios = PEERS.map((peer) => ratioCell(result, row, system, peer));
    const title = system === 'redis' ? row.title : `${index > 0 ? 'The same' : row.title}, memory storage`;
    const peers = PEERS.map((peer) => (index === 0 ? cell(result, peer, row) : ''));
    return [title, result.jobs.toLocaleString('en-US'), cell(result, system, row), ...peers, ...ratios];
  });
  if (ours.includes('memory') && row.targets?.memory?.redis) {
    const blanks = PEERS.flatMap(() => ['', '']);
    rows.push(['Memory storage ÷ Redis', '', ratioCell(result, row, 'memory', 'redis'), ...blanks]);
  }
  return rows;
}

function soloRows(result, row) {
  const title = typeof row.title === 'function' ? row.title(result.jobs) : row.title;
  const [target, isFloor] = [row.atLeast ?? row.atMost, row.atLeast !== undefined];
  return Object.entries(STORAGES)
    .filter(([system]) => cell(result, system, row))
    .map(([system, storage]) => {
      const values = valuesOf(result, system, row.key);
      const outcome = values.length > 0 ? verdict(median(values), target, isFloor) : 'not measured';
      const goal = target === undefined ? '' : `${isFloor ? '≥' : '≤'} ${withUnit(target, row.unit)}: ${outcome}`;
      return [title, storage, cell(result, system, row), goal];
    });
}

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

export function describeTrial({ rows }, figures) {
  const measured = rows.filter(({ key }) => figures[key] !== undefined);
  return measured.map(({ key, unit }) => `${key} ${withUnit(figures[key], unit)}`).join(', ');
}
