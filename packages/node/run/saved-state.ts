// Reads what a claim does not bring along: the steps that earlier attempts stored, and the job's prerequisites.
import { setTimeout as sleep } from 'node:timers/promises';
import { errorText, hasCode, JobReactorError, type StepRecord, withRequestedOutcome } from '../../core/index.ts';
import type { ClaimedJob, ShardReader, StoredJob } from '../../storage/index.ts';
import type { Run } from './run.ts';

/** Without a pause, a storage that refuses at once would keep the retry loop from yielding to the event loop. */
const RETRY_PAUSE = 100;

export function hasSavedState({ status }: ClaimedJob): boolean {
  return Boolean(status?.hasSteps || status?.hasNeeds);
}

/** Fills in `run.facts.steps` and `run.facts.needs`. An outage is waited out, since it is no fault of the job's. */
export async function loadSavedState(run: Run): Promise<void> {
  for (;;) {
    try {
      return await loadOnce(run);
    } catch (error) {
      if (!hasCode(error, 'STORAGE_UNAVAILABLE') || run.abortReason) throw error;
      await sleep(RETRY_PAUSE);
    }
  }
}

/** For a job whose stored data is damaged. It fails without a retry. */
export function unreadableError(why: string): Error {
  return withRequestedOutcome(new JobReactorError('JOB_UNREADABLE', why), { type: 'fatal' });
}

async function loadOnce({ job, facts, buffer }: Run): Promise<void> {
  const { shard } = buffer;
  const { hasSteps, hasNeeds } = job.status!;
  facts.steps = hasSteps ? await readSteps(shard, job.id) : [];

  const [ids = []] = hasNeeds ? await shard.needs([job.id]) : [];
  const loaded = await shard.load(ids);
  // A job of another flow is not the prerequisite: it has taken the id since.
  const needs = loaded.map((need) => (need?.spec.flow === job.spec.flow ? need : undefined));
  facts.needs = needs.map((need, index) => (need ? { ...need, args: '' } : destroyedNeed(ids[index]!)));

  // Steps and prerequisites are removed when their job ends, which it may have done on another node if this one has
  // lost its lease. The reply to an exchange would say so, and abort this run before it repeats any work.
  const mayBeIncomplete = hasSteps || ids.length === 0 || needs.includes(undefined);
  if (mayBeIncomplete) await buffer.flushed();
  if (hasNeeds && ids.length === 0) throw unreadableError('storage has lost the list of its prerequisites');
}

async function readSteps(shard: ShardReader, id: string): Promise<StepRecord[]> {
  const steps: StepRecord[] = [];
  let cursor: string | undefined;
  do {
    const page = await shard.steps(id, cursor);
    for (const step of page.steps) steps.push(step);
    cursor = page.cursor;
  } while (cursor !== undefined);
  return steps;
}

/** Stands in for a prerequisite that is gone, so that the others keep their places in `ctx.needs`. */
function destroyedNeed(id: string): StoredJob {
  const error = errorText('JOB_DESTROYED', 'the prerequisite was destroyed, or replaced by a new job with its id');
  const spec = { name: '', queue: '', priority: 0 };
  return { id, spec, args: '', enqueuedAt: 0, status: { state: 'cancelled', error } };
}
