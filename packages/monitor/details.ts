// What takes further reads to say about a job: why it has not started, its steps and its prerequisites.
import { isFinal, type StepRecord } from '../core/index.ts';
import { Blockers } from './blockers.ts';
import { CHUNK_SIZE, findById, type LocatedJob } from './pages.ts';
import type { ShardView } from './shard-views.ts';
import { attemptsOf, stepInfo, summaryOf } from './public-views.ts';
import type { JobDetail, JobSummary } from './types.ts';

const MAX_NAMED_NEEDS = 3;

/** Each job's summary, with why it is blocked if it is. */
export function summaries(found: LocatedJob[], shards: ShardView[]): Promise<JobSummary[]> {
  const blockers = new Blockers(shards);
  return Promise.all(
    found.map(async ({ job, shard }) => ({ ...summaryOf(job), blocked: await blockers.of(job, shard) })),
  );
}

/**
 * One memory node may keep a finished job whose id is in use on another. An unfinished job ranks first, then the
 * latest.
 */
function rank({ job }: LocatedJob): number {
  return isFinal(job.status.state) ? job.enqueuedAt : Number.MAX_SAFE_INTEGER;
}

async function stepsOf({ job, shard }: LocatedJob): Promise<StepRecord[]> {
  if (!job.status.hasSteps) return [];
  // By label, since a step may be on more than one page.
  const steps = new Map<string, StepRecord>();
  let cursor: string | undefined;
  do {
    const page = await shard.source.steps(job.id, cursor);
    for (const step of page.steps) if (step.message === undefined) steps.set(step.label, step);
    cursor = page.cursor;
  } while (cursor !== undefined);
  const isDropped = ({ wait, state }: StepRecord): boolean =>
    !!wait && state === 'running' && job.status.state === 'completed';
  return [...steps.values()].filter((step) => !isDropped(step)).toSorted((a, b) => a.index - b.index);
}

/** For a message: the first few of these jobs that have not ended. */
async function nameUnfinished({ source }: ShardView, ids: string[]): Promise<string> {
  const names = (await source.load(ids.slice(0, CHUNK_SIZE))).flatMap((job) =>
    job && !isFinal(job.status.state) ? [`${job.spec.name} (${job.id})`] : [],
  );
  return names.slice(0, MAX_NAMED_NEEDS).join(', ') + (names.length > MAX_NAMED_NEEDS ? ' and more' : '');
}

export async function loadDetail(shards: ShardView[], id: string): Promise<JobDetail | undefined> {
  const [found] = (await findById(shards, id)).toSorted((a, b) => rank(b) - rank(a));
  if (!found) return undefined;
  const { job, shard } = found;
  const [needs = []] = job.status.hasNeeds ? await shard.source.needs([id]) : [];
  const summary = (await summaries([found], shards))[0]!;
  if (summary.blocked?.reason === 'needs') {
    const names = await nameUnfinished(shard, needs);
    if (names) summary.blocked.message += `: ${names}`;
  }
  return {
    ...summary,
    steps: (await stepsOf(found)).map(stepInfo),
    unreadMessages: job.status.unread,
    attempts: attemptsOf(job),
    needs,
    children: job.status.children ?? 0,
  };
}
