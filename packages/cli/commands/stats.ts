import { setTimeout as sleep } from 'node:timers/promises';
import type { Command } from 'commander';
import {
  check,
  DAY,
  formatDuration,
  HOUR,
  JOB_STATES,
  JobReactorError,
  millisecondsWarning,
  MINUTE,
  positiveDuration,
  printable,
} from '../../core/index.ts';
import type { Counts, HistoryFigures, Monitor, Override } from '../../monitor/index.ts';
import { flag, wordFlag } from '../flags.ts';
import { type Cell, fields, table } from '../output/table.ts';
import { plural } from '../output/format.ts';
import { stdoutClosed, tell } from '../program.ts';
import { onStopSignal } from '../signals.ts';
import { type Session, withSession } from './session.ts';

type GroupBy = 'name' | 'queue';
type Figures = Pick<HistoryFigures, 'completed' | 'failed' | 'retried' | 'meanWaitMs' | 'meanRunMs'>;

interface Stats {
  counts: Counts;
  by: Record<string, Counts>;
  pausedQueues: string[];
  overrides: Override[];
  oldestReadyAt: Date | null;
  nodes: { count: number; running: number; concurrency: number };
  lastHour: Figures;
  sameHourYesterday: Figures;
}

const CLEAR_SCREEN = '\u001b[H\u001b[2J';

const sum = <T>(items: T[], of: (item: T) => number): number => items.reduce((total, item) => total + of(item), 0);
const attempts = ({ completed, failed, retried }: Figures): number => completed + failed + retried;

async function hourBefore(monitor: Monitor, end: number): Promise<Figures> {
  const buckets = await monitor.history({ from: new Date(end - HOUR), to: new Date(end) });
  const mean = (figure: 'meanWaitMs' | 'meanRunMs'): number =>
    sum(buckets, (bucket) => bucket[figure] * attempts(bucket)) / (sum(buckets, attempts) || 1);
  return {
    completed: sum(buckets, (bucket) => bucket.completed),
    failed: sum(buckets, (bucket) => bucket.failed),
    retried: sum(buckets, (bucket) => bucket.retried),
    meanWaitMs: mean('meanWaitMs'),
    meanRunMs: mean('meanRunMs'),
  };
}

async function readStats(monitor: Monitor, groupBy: GroupBy): Promise<Stats> {
  const [counts, by, queues, overrides, oldest, nodes, lastHour, sameHourYesterday] = await Promise.all([
    monitor.counts(),
    monitor.counts({ by: groupBy }),
    monitor.queues(),
    monitor.overrides(),
    monitor.oldestReady(),
    monitor.nodes(),
    hourBefore(monitor, Date.now()),
    hourBefore(monitor, Date.now() - DAY),
  ]);
  const running = sum(nodes, (node) => node.running);
  const concurrency = sum(nodes, (node) => node.concurrency);
  return {
    counts,
    by,
    pausedQueues: queues.filter((queue) => queue.paused).map((queue) => queue.name),
    overrides,
    oldestReadyAt: oldest ?? null,
    nodes: { count: nodes.length, running, concurrency },
    lastHour,
    sameHourYesterday,
  };
}

export const STATE_HEADERS = JOB_STATES.map((state) => state.toUpperCase());
export const stateCells = (counts: Counts): number[] => JOB_STATES.map((state) => counts[state]);

function figureCells({ completed, failed, retried, meanWaitMs, meanRunMs }: Figures): Cell[] {
  const hasRuns = completed + failed + retried > 0;
  return [
    completed,
    failed,
    retried,
    ...[meanWaitMs, meanRunMs].map((ms) => (hasRuns ? formatDuration(ms) : undefined)),
  ];
}

function describeWait(since: Date): string {
  const ms = Math.max(Date.now() - since.getTime(), 0);
  return formatDuration(ms) + (ms > MINUTE ? '; `jr list ready` says what it waits for' : '');
}

function describeOverrides(overrides: Override[]): string | undefined {
  const parts = Object.entries({ pause: 'pause', throttle: 'throttle', limits: 'overridden limit' }).flatMap(
    ([kind, noun]) => {
      const count = overrides.filter((override) => override.kind === kind).length;
      return count > 0 ? [plural(count, noun)] : [];
    },
  );
  return parts.length > 0 ? `${parts.join(', ')}; \`jr limits\` lists them` : undefined;
}

function render(stats: Stats, groupBy: GroupBy, target?: string): string[] {
  const { counts, by, nodes, oldestReadyAt, pausedQueues } = stats;
  const rows = Object.keys(by)
    .toSorted()
    .map((key) => [key, ...stateCells(by[key]!)]);
  const slots = `${nodes.running} of ${plural(nodes.concurrency, 'slot')} busy`;
  return [
    ...table([groupBy.toUpperCase(), ...STATE_HEADERS], [...rows, ['(all)', ...stateCells(counts)]]),
    '',
    ...table(
      ['', 'COMPLETED', 'FAILED', 'RETRIED', 'MEAN WAIT', 'MEAN RUN'],
      [
        ['Last hour', ...figureCells(stats.lastHour)],
        ['A day before', ...figureCells(stats.sameHourYesterday)],
      ],
    ),
    '',
    ...fields([
      ['Jobs of', target],
      ['Nodes', nodes.count === 0 ? 'none, so no job can run' : `${nodes.count}, with ${slots}`],
      ['Oldest ready', oldestReadyAt ? describeWait(oldestReadyAt) : undefined],
      ['Paused queues', pausedQueues.join(', ')],
      ['Overrides', describeOverrides(stats.overrides)],
    ]),
  ];
}

async function watch(session: Session, groupBy: GroupBy, intervalMs: number): Promise<void> {
  const stopping = new AbortController();
  onStopSignal(() => stopping.abort());
  stdoutClosed.addEventListener('abort', () => stopping.abort());
  const frame = (lines: string[]): string[] => {
    const title = `${new Date().toISOString().replace(/\.\d+/, '')}  ${printable(session.target)}`;
    return [process.stdout.isTTY ? CLEAR_SCREEN + title : title, '', ...lines, ''];
  };
  while (!stopping.signal.aborted) {
    try {
      const stats = await readStats(session.monitor, groupBy);
      session.print({ at: new Date(), ...stats }, () => frame(render(stats, groupBy)));
    } catch (error) {
      // People watch during an outage, so show the error and keep refreshing.
      if (!(error instanceof JobReactorError)) throw error;
      const { code, message } = error;
      session.print({ at: new Date(), error: { code, message } }, () => frame([printable(message)]));
    }
    await sleep(Math.min(intervalMs, DAY), undefined, { signal: stopping.signal }).catch(() => {});
  }
}

export function addStats(program: Command): void {
  program
    .command('stats')
    .description('count the jobs, and compare the last hour with yesterday')
    .addOption(
      wordFlag('--by <field>', 'split the counts by "queue" (default) or "name"', check.word(['queue', 'name'])),
    )
    .addOption(flag('-w, --watch [interval]', 'refresh until Ctrl-C (default: every 2s)', positiveDuration))
    .action(({ by = 'queue', watch: every }: { by?: GroupBy; watch?: string | true }, command: Command) =>
      withSession(command, async (session) => {
        const warning = millisecondsWarning({ watch: every }, '--');
        if (warning) tell(`warning: ${warning}`);
        if (every) return watch(session, by, positiveDuration(every === true ? '2s' : every, '--watch'));
        const stats = await readStats(session.monitor, by);
        session.print(stats, () => render(stats, by, session.target));
      }),
    );
}
