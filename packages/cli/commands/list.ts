import type { Command } from 'commander';
import { check, invalid } from '../../core/index.ts';
import type { JobFilter, JobSummary, Monitor } from '../../monitor/index.ts';
import { numberFlag } from '../flags.ts';
import { toJson } from '../output/json.ts';
import { type Cell, shorten, table } from '../output/table.ts';
import { errorLine, quote, relativeTime } from '../output/format.ts';
import { tell } from '../program.ts';
import { addFilterFlags, describeFilter, filterOf, jobState } from './filter.ts';
import { withSession } from './session.ts';

interface Flags extends JobFilter {
  limit?: number;
  cursor?: string;
}

const MAX_PAGE = 1000;
const HEADER = ['ID', 'NAME', 'STATE', 'QUEUE', 'ATTEMPT', 'NODE', 'WHEN', 'DETAIL'];
const SPARE = ['NODE', 'QUEUE', 'ATTEMPT', 'WHEN'];

/** Reads pages until it has `--limit` jobs. Each page scans a bounded number, so a search may need many. */
async function collect(monitor: Monitor, flags: Flags): Promise<{ jobs: JobSummary[]; cursor: string | null }> {
  const { limit = 50 } = flags;
  const jobs: JobSummary[] = [];
  let { cursor } = flags;
  do {
    const page = await monitor.list({ ...filterOf(flags), cursor, limit: Math.min(limit - jobs.length, MAX_PAGE) });
    jobs.push(...page.jobs);
    cursor = page.cursor;
  } while (cursor !== undefined && jobs.length < limit);
  return { jobs, cursor: cursor ?? null };
}

function timeOf(job: JobSummary): Date {
  if (job.state === 'scheduled' || job.state === 'retrying') return job.runAt ?? job.enqueuedAt;
  if (job.state === 'ready' || job.state === 'waiting') return job.enqueuedAt;
  return (job.state === 'running' ? job.startedAt : (job.finishedAt ?? job.startedAt)) ?? job.enqueuedAt;
}

/** The DETAIL column: why the job is stuck, paused or failed, and otherwise its args. */
function detailOf(job: JobSummary): string {
  const error = job.state === 'failed' || job.state === 'retrying' ? errorLine(job) : undefined;
  const pause = job.state === 'paused' ? (job.pauseReason ?? errorLine(job)) : undefined;
  return shorten(job.blocked?.message ?? pause ?? error ?? toJson(job.args), 200);
}

function row(job: JobSummary): Cell[] {
  return [job.id, job.name, job.state, job.queue, job.attempt, job.node, relativeTime(timeOf(job)), detailOf(job)];
}

export function addList(program: Command): void {
  const list = program
    .command('list')
    .alias('ls')
    .description('list jobs, with why each is stuck or failed')
    .argument('[state]', 'short for --state', (text) => jobState(text, 'state'));
  addFilterFlags(list)
    .addOption(numberFlag('--limit <n>', 'the most jobs to list (default: 50)', check.integer(1, 100_000)))
    .option('--cursor <cursor>', 'go on from where an earlier list ended')
    .action((state: JobFilter['state'], given: Flags, command: Command) => {
      if (state && given.state && state !== given.state) throw invalid('--state', 'give one state, not two');
      const flags = { ...given, state: state ?? given.state };
      return withSession(command, async ({ monitor, json, print, target }) => {
        const page = await collect(monitor, flags);
        print(page, () => (page.jobs.length === 0 ? [] : table(HEADER, page.jobs.map(row), { spare: SPARE })));
        if (json) return;
        if (page.jobs.length === 0) tell(`No ${describeFilter(filterOf(flags))} in ${target}.`);
        if (page.cursor) tell(`There may be more: raise --limit, or add --cursor ${quote(page.cursor)}`);
      });
    });
}
