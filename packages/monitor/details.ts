// What takes further reads to say about a job: why it has not started, its steps and its prerequisites.
import { isFinal, type StepRecord } from '../core/index.ts';
import { Blockers } from './blockers.ts';
import { CHUNK, findById, type Found } from './pages.ts';
import type { Place } from './shard-views.ts';
import { attemptsOf, stepInfo, summaryOf } from './public-views.ts';
import type { JobDetail, JobSummary } from './types.ts';

const NAMED_NEEDS = 3;

export function summaries(found: Found[], places: Place[]): Promise<JobSummary[]> {
  const blockers = new Blockers(places);
  return Promise.all(
    found.map(async ({ job, place }) => ({ ...summaryOf(job), blocked: await blockers.of(job, place) })),
  );
}

/** A memory node may keep a finished job whose id is in use again on another. The one in use, else the latest, wins. */
function rank({ job }: Found): number {
  return isFinal(job.status.state) ? job.enqueuedAt : Number.MAX_SAFE_INTEGER;
}

async function stepsOf({ job, place }: Found): Promise<StepRecord[]> {
  const steps = new Map<string, StepRecord>();
  for (let cursor: string | undefined, more = job.status.hasSteps; more; more = cursor !== undefined) {
    const page = await place.source.steps(job.id, cursor);
    for (const step of page.steps) steps.set(step.label, step);
    cursor = page.cursor;
  }
  return [...steps.values()].toSorted((a, b) => a.index - b.index);
}

async function nameUnfinished({ source }: Place, ids: string[]): Promise<string> {
  const names = (await source.load(ids.slice(0, CHUNK))).flatMap((job) =>
    job && !isFinal(job.status.state) ? [`${job.spec.name} (${job.id})`] : [],
  );
  return names.slice(0, NAMED_NEEDS).join(', ') + (names.length > NAMED_NEEDS ? ' and more' : '');
}

export async function loadDetail(places: Place[], id: string): Promise<JobDetail | undefined> {
  const [found] = (await findById(places, id)).toSorted((a, b) => rank(b) - rank(a));
  if (!found) return undefined;
  const { job, place } = found;
  const [needs = []] = job.status.hasNeeds ? await place.source.needs([id]) : [];
  const summary = (await summaries([found], places))[0]!;
  if (summary.blocked?.reason === 'needs') {
    const names = await nameUnfinished(place, needs);
    if (names) summary.blocked.message += `: ${names}`;
  }
  return {
    ...summary,
    steps: (await stepsOf(found)).map(stepInfo),
    attempts: attemptsOf(job),
    needs,
    children: job.status.children ?? 0,
  };
}
