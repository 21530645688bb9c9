// Acting on every job that a filter matches: ask, show progress, and stop cleanly on Ctrl-C.
import { createInterface } from 'node:readline';
import { type JobState, printable } from '../../core/index.ts';
import type { BulkOptions, BulkProgress, JobFilter, JobSummary, Monitor } from '../../monitor/index.ts';
import { plural } from '../output/format.ts';
import { EXIT, CliError, tell, toCliError } from '../program.ts';
import { onStopSignal } from '../signals.ts';
import { describeFilter } from './filter.ts';
import type { Session } from './session.ts';

const CLEAR_LINE = '\r\u001b[K';

/** The jobs that a bulk action is about. */
interface Selection {
  filter: JobFilter;
  /** The states that the action applies to. */
  states: readonly JobState[];
  /** The ids of the schedules that it would end. People forget that those are jobs too. */
  schedules: Set<string>;
}

function showStatusLine(text: string): void {
  if (process.stderr.isTTY) process.stderr.write(CLEAR_LINE + text);
}

/** How many jobs in `states` match the filter. Undefined for a filter that only a scan could count. */
async function countMatches(
  monitor: Monitor,
  filter: JobFilter,
  states: readonly JobState[],
): Promise<number | undefined> {
  const { state, name, queue, ...rest } = filter;
  if (Object.keys(rest).length > 0 || (name && queue)) return undefined;
  const key = name ?? queue;
  const counts = key
    ? new Map(Object.entries(await monitor.counts({ by: name ? 'name' : 'queue' }))).get(key)
    : await monitor.counts();
  if (!counts) return 0;
  return state ? counts[state] : states.reduce((sum, each) => sum + counts[each], 0);
}

async function ask(question: string): Promise<string> {
  const lines = createInterface({ input: process.stdin, output: process.stderr });
  const answer = await new Promise<string | undefined>((resolve) => {
    lines.question(question, resolve);
    lines.on('close', () => resolve(undefined));
  });
  lines.close();
  // Ctrl-C and Ctrl-D leave the cursor after the question.
  if (answer === undefined) tell('');
  return answer ?? '';
}

/** Asks the user to confirm, and throws unless they say yes. */
export async function confirm(session: Session, verb: string, { filter, states, schedules }: Selection): Promise<void> {
  const count = await countMatches(session.monitor, filter, states);
  const matches = count === undefined ? '' : ` (${plural(count, 'job')} now)`;
  const among = schedules.size === 0 ? '' : `, with ${plural(schedules.size, 'schedule')} among them`;
  const action = `${verb} all ${describeFilter(filter)} in ${session.target}${matches}${among}`;
  if (!process.stdin.isTTY) throw new CliError(`this would ${action}; add --yes to go ahead`, EXIT.usage);
  const answer = await ask(`This will ${printable(action)}. Go ahead? [y/N] `);
  if (!/^y(es)?$/i.test(answer.trim())) throw new CliError('nothing was changed');
}

/** Runs `work` with a progress line until it ends or Ctrl-C stops it, and prints how many jobs it changed. */
export async function runBulk(
  session: Session,
  pastTense: string,
  { filter, schedules }: Selection,
  work: (options: BulkOptions) => Promise<{ changed: number }>,
): Promise<void> {
  const stopping = new AbortController();
  onStopSignal(() => stopping.abort());
  let last: BulkProgress = { scanned: 0, changed: 0 };
  const onProgress = (progress: BulkProgress): void => {
    last = { ...progress };
    showStatusLine(`${pastTense} ${plural(last.changed, 'job')} of ${last.scanned.toLocaleString('en-US')} looked at…`);
  };
  const ended = new Set<string>();
  const noteSchedule = ({ id }: JobSummary): boolean => {
    if (schedules.has(id)) ended.add(id);
    return true;
  };
  const where = schedules.size > 0 ? noteSchedule : undefined;

  const { changed } = await work({ signal: stopping.signal, onProgress, where })
    .finally(() => showStatusLine(''))
    .catch((error: unknown) => {
      const { message, exitCode } = toCliError(error);
      throw last.changed === 0 ? error : new CliError(`${message} (after ${plural(last.changed, 'job')})`, exitCode);
    });
  const complete = !stopping.signal.aborted || last.cursor === undefined;
  const among = ended.size === 0 ? '' : `, with ${plural(ended.size, 'schedule')} among them`;
  const outcome = { changed, complete, schedules: ended.size || undefined };
  session.print(outcome, () => [`${pastTense} ${plural(changed, 'job')}${among}.`]);
  if (complete && changed === 0 && !session.json)
    tell(`Found no ${describeFilter(filter)} to change in ${session.target}.`);
  if (complete) return;
  tell('Interrupted; run it again for the rest.');
  process.exitCode = EXIT.interrupted;
}
