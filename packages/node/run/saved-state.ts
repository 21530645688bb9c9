// Reads what a claim does not bring along: the steps that earlier attempts stored, and the job's prerequisites.
import { setTimeout as sleep } from 'node:timers/promises';
import { errorText, hasCode, JobReactorError, type StepRecord, withRequestedOutcome } from '../../core/index.ts';
import type { ClaimedJob, ShardReader, StoredJob } from '../../storage/index.ts';
import type { MessageRead } from '../context/inbox.ts';
import type { Run } from './run.ts';

/** Without a pause, a storage that refuses at once would keep the retry loop from yielding to the event loop. */
const RETRY_PAUSE = 100;

export function hasSavedState({ status }: ClaimedJob): boolean {
  return Boolean(status?.hasSteps || status?.hasNeeds);
}

/** Fills in `run.facts.steps` and `run.facts.needs`. An outage is waited out, since it is no fault of the job's. */
export function loadSavedState(run: Run): Promise<void> {
  return despiteOutage(run, loadOnce);
}

/** For a run that is under way. */
export function readMessages(run: Run): Promise<MessageRead> {
  return despiteOutage(run, async ({ job, buffer }) => {
    // The exchange brings storage's time, which the node's own clock may have drifted from.
    await buffer.flushed();
    const readAt = run.now();
    return { messages: (await readSteps(buffer.shard, job.id)).messages, readAt };
  });
}

async function despiteOutage<T>(run: Run, read: (run: Run) => Promise<T>): Promise<T> {
  for (;;) {
    try {
      return await read(run);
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

async function loadOnce(run: Run): Promise<void> {
  const { job, facts, buffer } = run;
  const { shard } = buffer;
  const { hasSteps, hasNeeds, messages: messagesSent, attemptStart, sleptUntil } = job.status!;
  const { steps = [], messages, pages } = hasSteps ? await readSteps(shard, job.id) : ({} as Partial<StoredSteps>);
  facts.steps = steps;
  if (messagesSent !== undefined || attemptStart !== undefined)
    Object.assign(facts, { messages, messagesSent, attemptStart, sleptUntil, readAt: run.startedAtInStorage });
  // One page is read in one piece, so if it has any step, it has them all. That spares a wake the exchange below.
  if (attemptStart !== undefined && !hasNeeds && pages === 1 && steps.length > 0) return;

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

interface StoredSteps {
  steps: StepRecord[];
  messages: StepRecord[];
  pages: number;
}

async function readSteps(shard: ShardReader, id: string): Promise<StoredSteps> {
  const stored: StoredSteps = { steps: [], messages: [], pages: 0 };
  let cursor: string | undefined;
  do {
    const page = await shard.steps(id, cursor);
    for (const step of page.steps) (step.message === undefined ? stored.steps : stored.messages).push(step);
    stored.pages++;
    cursor = page.cursor;
  } while (cursor !== undefined);
  return stored;
}

/** Stands in for a prerequisite that is gone, so that the others keep their places in `ctx.needs`. */
function destroyedNeed(id: string): StoredJob {
  const error = errorText('JOB_DESTROYED', 'the prerequisite was destroyed, or replaced by a new job with its id');
  const spec = { name: '', queue: '', priority: 0 };
  return { id, spec, args: '', enqueuedAt: 0, status: { state: 'cancelled', error } };
}
