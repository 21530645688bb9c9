// The subcommands that steer jobs by name or group: pause, unpause and limits.
import type { Command } from 'commander';
import { check, formatDuration, invalid, nearest, positiveDuration, SECOND, show } from '../../core/index.ts';
import type { JobSelector, LimitsOverride, Override } from '../../monitor/index.ts';
import { flag, numberFlag, numeric } from '../flags.ts';
import { quote, relativeTime } from '../output/format.ts';
import { table } from '../output/table.ts';
import { CliError, EXIT, tell } from '../program.ts';
import { type Session, withSession } from './session.ts';

interface Flags {
  name?: string;
  group?: string;
  for?: string;
  concurrency?: number;
  rate?: string;
  remove?: boolean;
}

const LIMITS_HELP = `
With no flags it lists the pauses, throttles and overrides that are in force.

Examples:
  jr limits --name geocode --rate 10/1s
  jr limits --name sync --group acme --concurrency 2
  jr limits --name geocode --remove`;

const checkCount = check.integer(1, 1_000_000);

function readRate(text: string): LimitsOverride['rateLimit'] {
  const [, max, per] = /^(.+)\/(.+)$/.exec(text) ?? [];
  if (max === undefined || per === undefined) throw invalid('--rate', `${show(text)} is not like 10/1s`);
  // "10/s" means "10/1s".
  const span = positiveDuration(per.replace(/^(?=[a-z])/, '1'), '--rate');
  return { max: checkCount(numeric(max), '--rate'), per: span / SECOND };
}

function describeJobs({ name, group }: Pick<Flags, 'name' | 'group'>): string {
  return `jobs${name === undefined ? '' : ` ${quote(name)}`}${group === undefined ? '' : ` of the group ${quote(group)}`}`;
}

function describeLimits({ concurrency, rateLimit }: Override): string | undefined {
  const rate = rateLimit && `${rateLimit.max} in ${formatDuration(rateLimit.per * SECOND)}`;
  return [concurrency && `${concurrency} at once`, rate].filter(Boolean).join(', ') || undefined;
}

/** Jobs may be steered before any exists, so an unknown name is no error. It is often a typo, though. */
async function warnIfUnknown({ monitor }: Session, name: string | undefined): Promise<void> {
  if (name === undefined) return;
  const [nodes, counts] = await Promise.all([monitor.nodes(), monitor.counts({ by: 'name' })]);
  const known = [...nodes.flatMap(({ jobs }) => jobs), ...Object.keys(counts)];
  if (known.includes(name)) return;
  const guess = nearest(name, known);
  tell(`warning: no node defines the job ${quote(name)}${guess ? `; did you mean ${quote(guess)}?` : ''}`);
}

async function setPaused(session: Session, { name, group, for: span }: Flags, paused: boolean): Promise<void> {
  const { monitor, print } = session;
  const jobs: JobSelector = { name, group };
  if (paused) await warnIfUnknown(session, name);
  const changed = await (paused ? monitor.pauseJobs(jobs, { for: span }) : monitor.resumeJobs(jobs));
  const howLong = span === undefined ? '' : ` for ${formatDuration(positiveDuration(span))}`;
  const ifChanged = paused ? `are paused${howLong}; running ones will finish` : 'are active again';
  const ifUnchanged = paused ? 'were paused already' : 'had no such pause; `jr limits` lists the pauses';
  const line = `The ${describeJobs({ name, group })} ${changed ? ifChanged : ifUnchanged}.`;
  print({ name, group, paused, changed }, () => [line]);
}

async function list({ monitor, json, print, target }: Session): Promise<void> {
  const overrides = await monitor.overrides();
  if (overrides.length === 0 && !json) return tell(`No pause, throttle or override in ${target}.`);
  const rows = overrides.map((override) => {
    const { kind, name, group, since, until } = override;
    return [kind, name, group, describeLimits(override), relativeTime(since), until && relativeTime(until)];
  });
  print(overrides, () => table(['KIND', 'NAME', 'GROUP', 'LIMITS', 'SINCE', 'ENDS'], rows));
}

function limits(flags: Flags, command: Command): Promise<void> {
  const { name, group, concurrency, rate, remove = false } = flags;
  if (Object.keys(flags).length === 0) return withSession(command, list);
  if (name === undefined) throw new CliError('give the --name of the job to limit', EXIT.usage);
  if (remove === ((concurrency ?? rate) !== undefined))
    throw new CliError('give --concurrency, --rate or both, or else --remove', EXIT.usage);
  const override = remove ? null : { concurrency, rateLimit: rate === undefined ? undefined : readRate(rate) };
  return withSession(command, async (session) => {
    if (override) await warnIfUnknown(session, name);
    const changed = await session.monitor.setLimits({ name, group }, override);
    const ifChanged = remove ? 'have no override any more' : 'have their new limits';
    const ifUnchanged = remove ? 'had no such override' : 'had those limits already';
    session.print({ name, group, changed }, () => [`The ${describeJobs(flags)} ${changed ? ifChanged : ifUnchanged}.`]);
  });
}

function addSelectorFlags(command: Command): Command {
  return command
    .addOption(flag('--name <name>', 'the jobs of this name', check.text))
    .addOption(flag('--group <group>', 'the jobs of this group', check.text));
}

export function addSteering(program: Command): void {
  for (const [verb, queueVerb, summary] of [
    ['pause', 'pause', 'start no job of a name or a group, on any node'],
    ['unpause', 'resume', 'end a pause that `jr pause` began'],
  ] as const) {
    const subcommand = addSelectorFlags(program.command(verb).description(summary));
    if (verb === 'pause') subcommand.addOption(flag('--for <duration>', 'end the pause after this', positiveDuration));
    // A bare word is taken as an argument so that the error can say which flag or command it needs.
    subcommand.usage('[options]').argument('[words...]');
    subcommand.action((words: string[], flags: Flags, command: Command) => {
      const usage = `give --name, --group or both; to ${queueVerb} a queue, use \`jr queues ${queueVerb} QUEUE\``;
      if (words.length > 0 || (flags.name ?? flags.group) === undefined) throw new CliError(usage, EXIT.usage);
      return withSession(command, (session) => setPaused(session, flags, verb === 'pause'));
    });
  }
  addSelectorFlags(program.command('limits').description("list pauses and overrides, or override a job's limits"))
    .addOption(numberFlag('--concurrency <n>', 'at most this many running at once', checkCount))
    .option('--rate <max/per>', 'at most this many starts in this time, like 10/1s')
    .option('--remove', 'go back to the limits of the definition')
    .addHelpText('after', LIMITS_HELP)
    .action(limits);
}
