import type { Command } from 'commander';
import {
  check,
  checkEnqueueOptions,
  cronPattern,
  duration,
  type EnqueueOptions,
  jobId,
  maxAttempts,
  millisecondsWarning,
  nearest,
  positiveDuration,
  printable,
  priority,
  timeOrLocalTime,
  timeZone,
  timingWarning,
} from '../../core/index.ts';
import type { Blocker, Monitor } from '../../monitor/index.ts';
import { flag, listFlag, numberFlag, warnOfCommas } from '../flags.ts';
import { readJsonArgument } from '../json-input.ts';
import { quote } from '../output/format.ts';
import { tell } from '../program.ts';
import { settingsOf, withSession } from './session.ts';

interface Flags extends EnqueueOptions {
  argsFile?: string;
  tag?: string[];
}

const TEMPORARY_BLOCKERS = new Set<Blocker['reason']>([
  'busy',
  'concurrency',
  'rate-limit',
  'throttled',
  'needs',
  'message',
  'children',
]);

const MORE_HELP = `
Prints the job's id. A duration is seconds, or a string like 90s, 10m or 2h.

Examples:
  jr enqueue greet '{"name":"Ada"}' --after 10m
  jr enqueue import --args-file rows.json --queue bulk
  jr enqueue report --cron '0 9 * * 1' --tz Europe/London --id weekly-report`;

/** Why the job cannot start, if that will not clear by itself, as with a misspelt job name. */
async function lastingBlockerOf(monitor: Monitor, id: string): Promise<string | undefined> {
  const job = await monitor.load(id);
  if (job?.blocked) return TEMPORARY_BLOCKERS.has(job.blocked.reason) ? undefined : job.blocked.message;
  if (job?.state !== 'scheduled') return undefined;
  const defined = (await monitor.nodes()).flatMap((node) => node.jobs);
  if (defined.length === 0 || defined.includes(job.name)) return undefined;
  const guess = nearest(job.name, defined);
  return `no node defines the job ${quote(job.name)}${guess ? `; did you mean ${quote(guess)}?` : ''}`;
}

async function enqueue(name: string, text: string | undefined, flags: Flags, command: Command): Promise<void> {
  const { argsFile, tag: tags, ...rest } = flags;
  const options = { ...rest, tags };
  // Mistakes are reported before a connection is tried, which may be slow to fail.
  const checked = checkEnqueueOptions(options);
  for (const warning of [millisecondsWarning(options), timingWarning(name, options, checked, Date.now())]) {
    if (warning) tell(`warning: ${warning}`);
  }
  const loaded = await settingsOf(command);
  const args = await readJsonArgument('args', text, argsFile, loaded.config.maxPayloadBytes);
  await withSession(
    command,
    async (session) => {
      const receipt = await session.enqueue(name, args === undefined ? {} : args, options);
      session.print(receipt, () => [printable(receipt.id)]);
      if (session.json) return;
      if (receipt.duplicate) tell('That job is there already, so nothing was added.');
      if (receipt.held) tell('No node has taken it yet. The app holds it, and it is lost if the app ends first.');
      // The job is stored, so an error from this check must not look like a failure to enqueue.
      const blocker = await lastingBlockerOf(session.monitor, receipt.id).catch(() => undefined);
      if (blocker) tell(`warning: it cannot start yet: ${blocker}`);
    },
    loaded,
  );
}

export function addEnqueue(program: Command): void {
  program
    .command('enqueue')
    .description('enqueue a job')
    .argument('<name>', "the job's name", (text) => check.text(text, 'name'))
    .argument('[args]', 'its args as JSON (default: {})')
    .option('-f, --args-file <file>', 'read the args from a JSON file; - is standard input')
    .addOption(flag('--after <duration>', 'not before this much time has passed', duration))
    .addOption(flag('--run-at <time>', 'not before this time, like 2030-01-31T09:00Z', timeOrLocalTime))
    .addOption(flag('--period <duration>', 'run it again every period', positiveDuration))
    .addOption(flag('--cron <pattern>', 'run it at these times', cronPattern))
    .addOption(flag('--tz <zone>', 'the zone of --cron (default: UTC), or of --run-at', timeZone))
    .addOption(warnOfCommas(flag('--queue <queue>', 'its queue (default: default)', check.text)))
    .addOption(numberFlag('--priority <n>', 'a lower number runs first (default: 0)', priority))
    .addOption(warnOfCommas(flag('--node <node>', 'prefer this node', check.text)))
    .option('--strict-node', 'wait for that node')
    .addOption(warnOfCommas(listFlag('--not-node <node>', 'never run on this node; may be repeated', check.text)))
    .addOption(flag('--id <id>', 'your own id; a duplicate while a job with it is unfinished', jobId))
    .addOption(flag('--unique [key]', 'a duplicate while a twin, by key or args, has not started', check.text))
    .addOption(flag('--group <group>', 'the group that its limits count by', check.text))
    .addOption(warnOfCommas(listFlag('--tag <tag>', 'a tag to find it by; may be repeated', check.text)))
    .addOption(flag('--expires-in <duration>', 'fail it if it has not started by then', positiveDuration))
    .addOption(flag('--keep <duration>', 'keep it this long after it ends, for `jr show`', duration))
    .addOption(numberFlag('--max-attempts <n>', "override the job's attempts", maxAttempts))
    .addOption(flag('--timeout <duration>', "override the job's timeout", positiveDuration))
    .option('--defer', 'run it on a worker thread')
    .addHelpText('after', MORE_HELP)
    .action(enqueue);
}
