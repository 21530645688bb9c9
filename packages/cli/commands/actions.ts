// The subcommands that change jobs: retry, run-now, cancel, resume, rm and clear.
import type { Command } from 'commander';
import { invalid, isFinal, JOB_STATES, type JobState, printable } from '../../core/index.ts';
import type { BulkAction, JobFilter, Monitor } from '../../monitor/index.ts';
import { readJsonArgument } from '../json-input.ts';
import { quote } from '../output/format.ts';
import { EXIT, CliError, tell } from '../program.ts';
import { confirm, runBulk } from './bulk.ts';
import { addFilterFlags, filterOf } from './filter.ts';
import { type Session, withSession } from './session.ts';
import { noSuchJob } from './show.ts';

interface Action {
  command: string;
  method: BulkAction;
  summary: string;
  pastTense: string;
  /** The states of the jobs that it changes. */
  appliesTo: readonly JobState[];
  /** What the user is told when a job exists and the action did not change it. */
  rule: string;
  /** The state that a filter without `--state` selects. */
  defaultState?: JobFilter['state'];
  /** Set for an action that cannot be undone. In bulk it asks for confirmation, with this verb in the question. */
  confirmVerb?: string;
}

interface Flags extends JobFilter {
  all?: boolean;
  yes?: boolean;
  input?: string;
  inputFile?: string;
}

const ACTIONS: Action[] = [
  {
    command: 'retry',
    method: 'retry',
    summary: 'run failed jobs again',
    pastTense: 'Retried',
    appliesTo: ['failed', 'cancelled', 'completed', 'retrying'],
    rule: 'only a failed, cancelled, completed or retrying job can be retried',
    // Otherwise `jr retry --name charge` would run the completed ones again too.
    defaultState: 'failed',
  },
  {
    command: 'run-now',
    method: 'runNow',
    summary: 'make scheduled or retrying jobs due now',
    pastTense: 'Brought forward',
    appliesTo: ['scheduled', 'retrying'],
    rule: 'only a scheduled or retrying job can be run now',
    confirmVerb: 'bring forward',
  },
  {
    command: 'cancel',
    method: 'cancel',
    summary: 'cancel jobs, running ones too',
    pastTense: 'Cancelled',
    appliesTo: JOB_STATES.filter((state) => !isFinal(state)),
    rule: 'only an unfinished job can be cancelled',
    confirmVerb: 'cancel',
  },
  {
    command: 'resume',
    method: 'resume',
    summary: 'let paused jobs go on',
    pastTense: 'Resumed',
    appliesTo: ['paused'],
    rule: 'only a paused job can be resumed',
    defaultState: 'paused',
  },
  {
    command: 'rm',
    method: 'destroy',
    summary: 'delete jobs',
    pastTense: 'Deleted',
    appliesTo: JOB_STATES,
    rule: 'try again',
    confirmVerb: 'delete',
  },
];

async function whyUnchanged(monitor: Monitor, action: Action, id: string): Promise<string> {
  const job = await monitor.load(id);
  const isSchedule = action.method === 'resume' && job?.state === 'paused' && (job.period ?? job.cron) !== undefined;
  if (isSchedule) return `the schedule ${quote(id)} is paused; use \`jr schedules resume\``;
  if (job) return `job ${quote(id)} is ${job.state}; ${action.rule}`;
  const isState = action.appliesTo.some((state) => state === id);
  if (isState) return `no job has the id ${quote(id)}; for the ${id} jobs, use \`jr ${action.command} --state ${id}\``;
  if (action.method === 'resume' && (await monitor.queues()).some(({ name }) => name === id)) {
    return `no job has the id ${quote(id)}; to resume that queue, use \`jr queues resume\``;
  }
  return noSuchJob(id);
}

async function actOnIds(session: Session, action: Action, ids: string[], flags: Flags): Promise<void> {
  const { monitor, config, json } = session;
  const input = await readJsonArgument('input', flags.input, flags.inputFile, config.maxPayloadBytes);
  const results: Array<{ id: string; changed: boolean; reason?: string }> = [];
  try {
    for (const id of new Set(ids)) {
      const changed = await (action.method === 'resume' ? monitor.resume(id, input) : monitor[action.method](id));
      if (changed) {
        results.push({ id, changed: true });
        continue;
      }
      const reason = await whyUnchanged(monitor, action, id);
      results.push({ id, changed: false, reason });
      if (!json) tell(`jr: ${reason}`);
      process.exitCode = EXIT.failed;
    }
  } finally {
    // If storage went away halfway, what was done until then is still reported.
    const changed = results.filter((result) => result.changed);
    if (results.length > 0)
      session.print(results, () => changed.map(({ id }) => `${action.pastTense} ${printable(id)}`));
  }
}

async function actOnFilter(session: Session, action: Action, flags: Flags): Promise<void> {
  const filter = filterOf({ ...flags, state: flags.state ?? action.defaultState });
  const endsJobs = action.method === 'destroy' || action.method === 'cancel';
  const schedules = endsJobs ? (await session.monitor.schedules(filter)).map(({ id }) => id) : [];
  const selection = { filter, states: action.appliesTo, schedules: new Set(schedules) };
  if (action.confirmVerb && !flags.yes) await confirm(session, action.confirmVerb, selection);
  await runBulk(session, action.pastTense, selection, (options) =>
    session.monitor.bulk(action.method, filter, options),
  );
}

function addAction(program: Command, action: Action): void {
  const subcommand = program
    .command(action.command)
    .description(`${action.summary}, by id or by filter`)
    .argument('[ids...]');
  addFilterFlags(subcommand).option('--all', `every ${action.defaultState ?? 'such'} job`);
  if (action.confirmVerb) subcommand.option('-y, --yes', 'do not ask first');
  if (action.method === 'resume') {
    subcommand.option('--input <json>', 'what the job gets as ctx.input');
    subcommand.option('--input-file <file>', 'read that from a JSON file; - is standard input');
  }
  if (action.defaultState)
    subcommand.addHelpText('after', `\nA filter with no --state means ${action.defaultState} jobs.`);

  subcommand.action((ids: string[], flags: Flags, command: Command) => {
    const inBulk = flags.all === true || Object.keys(filterOf(flags)).length > 0;
    if (inBulk && ids.length > 0) throw new CliError('give ids or a filter, not both', EXIT.usage);
    if (!inBulk && ids.length === 0) throw new CliError('give job ids, a filter such as --name, or --all', EXIT.usage);
    if (flags.state && !action.appliesTo.includes(flags.state)) throw invalid('--state', action.rule);
    if (inBulk && (flags.input ?? flags.inputFile) !== undefined) throw invalid('--input', 'it needs job ids');
    return withSession(command, (session) =>
      inBulk ? actOnFilter(session, action, flags) : actOnIds(session, action, ids, flags),
    );
  });
}

export function addActions(program: Command): void {
  for (const action of ACTIONS) addAction(program, action);
  const remove = ACTIONS.find(({ method }) => method === 'destroy')!;
  addFilterFlags(program.command('clear').description('delete every job, or all that match a filter'))
    .option('-y, --yes', 'do not ask first')
    .action((flags: Flags, command: Command) => withSession(command, (session) => actOnFilter(session, remove, flags)));
}
