import { inspect } from 'node:util';
import type { Command } from 'commander';
import { formatDuration } from '../../core/index.ts';
import type { JobDetail } from '../../monitor/index.ts';
import { fields, table } from '../output/table.ts';
import { errorLine, timestamp, quote, recurrence, relativeTime } from '../output/format.ts';
import { CliError, printableLines } from '../program.ts';
import { withSession } from './session.ts';

export function noSuchJob(id: string): string {
  return `no job has the id ${quote(id)}; by default a job is removed once it completes or is cancelled`;
}

function section(title: string, lines: string[]): string[] {
  return lines.length === 0 ? [] : ['', title, ...lines.map((line) => `  ${line}`)];
}

const textLines = (text: string): string[] => printableLines(text).split('\n');
const valueLines = (value: unknown): string[] =>
  value === undefined ? [] : textLines(inspect(value, { depth: 10, breakLength: 100 }));

function errorLines(job: JobDetail): string[] {
  if (!job.lastError) return [];
  const { message, code, stack = '' } = job.lastError;
  const text = stack.includes(message) && stack !== '' ? stack : `${errorLine(job)}\n${stack}`.trimEnd();
  return textLines(code === undefined ? text : `${text}\ncode: ${code}`);
}

function attemptLines({ attempts }: JobDetail): string[] {
  const rows = attempts.map(({ attempt, node, startedAt, finishedAt, error }) => {
    return [attempt, node, relativeTime(startedAt), formatDuration(finishedAt.getTime() - startedAt.getTime()), error];
  });
  return rows.length === 0 ? [] : table(['ATTEMPT', 'NODE', 'STARTED', 'TOOK', 'ERROR'], rows, { indent: 2 });
}

function stepLines({ steps }: JobDetail): string[] {
  const rows = steps.map(({ label, state, startedAt, durationMs, error, wait, until }) => {
    const open = `${wait === 'sleep' ? 'sleeping' : 'waiting'}${until ? `, ends ${relativeTime(until)}` : ''}`;
    return [
      label,
      wait && state === 'running' ? open : state,
      relativeTime(startedAt),
      durationMs === undefined ? undefined : formatDuration(durationMs),
      error,
    ];
  });
  return rows.length === 0 ? [] : table(['STEP', 'STATE', 'STARTED', 'TOOK', 'ERROR'], rows, { indent: 2 });
}

function render(job: JobDetail): string[] {
  return [
    ...fields([
      ['Id', job.id],
      ['Name', job.name],
      ['State', job.state],
      ['Blocked', job.blocked?.message],
      ['Paused', job.pauseReason],
      ['Queue', job.queue],
      ['Priority', String(job.priority)],
      ['Attempt', job.attempt],
      ['Crashes', job.crashes || undefined],
      ['Node', job.node],
      ['Group', job.group],
      ['Tags', job.tags.join(', ')],
      ['Repeats', recurrence(job)],
      ['Flow', job.flow],
      ['Needs', job.needs.join(', ')],
      ['Parent', job.parent],
      ['Children', job.children ? `${job.children} unfinished` : undefined],
      ['Messages', job.unreadMessages && `${job.unreadMessages} unread`],
      ['Enqueued', timestamp(job.enqueuedAt)],
      ['Due', timestamp(job.runAt)],
      ['Started', timestamp(job.startedAt)],
      ['Finished', timestamp(job.finishedAt)],
    ]),
    ...section('Args', valueLines(job.args)),
    ...section('Progress', valueLines(job.progress)),
    ...section('Result', valueLines(job.result)),
    ...section('Steps', stepLines(job)),
    ...section('Failed attempts', attemptLines(job)),
    ...section('Last error', errorLines(job)),
  ];
}

export function addShow(program: Command): void {
  program
    .command('show')
    .description('show a job: its args, steps, attempts and error')
    .argument('<id>')
    .action((id: string, _flags: unknown, command: Command) =>
      withSession(command, async ({ monitor, print }) => {
        const job = await monitor.load(id);
        if (!job) throw new CliError(noSuchJob(id));
        print(job, () => render(job));
      }),
    );
}
