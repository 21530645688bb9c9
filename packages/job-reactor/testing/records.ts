// What a test gets to see of the jobs that were stored, and of their runs.
import { setImmediate } from 'node:timers';
import { decode, type Emitter, encode, type NewJob, SECOND, toError } from '../../core/index.ts';
import type { AnyArgs } from '../../node/index.ts';
import type { JobReactorEvents } from '../events.ts';
import type { TestStorage } from './storage.ts';
import type { TestJob, TestRun } from './types.ts';

const OUTCOMES = ['completed', 'retrying', 'waiting', 'paused', 'failed', 'cancelled'] as const;
const rank = ({ outcome }: TestRun): number => OUTCOMES.indexOf(outcome);

/** The fields of the events that end a run. */
type RunEnded = { id: string; name: string; attempt: number; result?: unknown; error?: Error; reason?: string };

function withoutUndefined<T extends object>(fields: T): T {
  return Object.fromEntries(Object.entries(fields).filter(([, value]) => value !== undefined)) as T;
}

interface Entry {
  job: NewJob;
  enqueuedAt: number;
}

/** The list behind `enqueued()`. It outlasts the jobs, which storage may remove as they end. */
export class EnqueuedJobs {
  #entries: Entry[] = [];

  add(job: NewJob, duplicateOf: string | undefined, now: number): void {
    if (duplicateOf === undefined) {
      this.#entries.push({ job, enqueuedAt: now });
      return;
    }
    // A duplicate adds nothing. But a debounce, or a schedule declared differently, changes the job that is there.
    const { debounce, declared } = job.spec;
    if (!debounce && declared === undefined) return;
    const entry = this.#entries.findLast((each) => each.job.id === duplicateOf);
    if (!entry) return;
    if (debounce) {
      const runAt = Math.min(now + debounce.wait, entry.enqueuedAt + (debounce.maxWait ?? Infinity));
      entry.job = { id: duplicateOf, spec: { ...entry.job.spec, runAt }, args: job.args };
    } else if (declared !== entry.job.spec.declared) {
      entry.job = { id: duplicateOf, spec: job.spec, args: job.args };
      entry.enqueuedAt = now;
    }
  }

  list(name: string | undefined): TestJob[] {
    return this.#entries.filter(({ job }) => name === undefined || job.spec.name === name).map(toTestJob);
  }

  clear(): void {
    this.#entries = [];
  }
}

function toTestJob({ job: { id, spec, args }, enqueuedAt }: Entry): TestJob {
  const { name, queue, priority, cron, tz, node, group, tags, parent } = spec;
  const delay = spec.delay ?? spec.debounce?.wait;
  const runAt = spec.runAt ?? (delay === undefined ? undefined : enqueuedAt + delay);
  return withoutUndefined({
    id,
    name,
    args: decode(args) as AnyArgs,
    queue,
    priority,
    runAt: runAt === undefined ? undefined : new Date(runAt),
    period: spec.period && spec.period / SECOND,
    cron,
    tz,
    node,
    group,
    tags: tags && [...tags],
    parent,
  });
}

export class EndedRuns {
  /** Runs that end in one turn of the event loop, with no claim between them, share a moment. */
  readonly #moments: TestRun[][] = [];
  /** The storage's count of claims when the last moment began. Undefined once its turn is over. */
  #claimsAtMoment: number | undefined;
  /** How many moments `since` has returned. */
  returned = 0;

  /** Within a moment the order of ending is an accident of awaits, so those runs are listed by outcome. */
  since(firstMoment: number): TestRun[] {
    this.#claimsAtMoment = undefined;
    this.returned = this.#moments.length;
    return this.#moments.slice(firstMoment).flatMap((runs) => runs.toSorted((a, b) => rank(a) - rank(b)));
  }

  /** Returns a function that stops the recording. */
  record(events: Emitter<JobReactorEvents>, storage: TestStorage, maxBytes: number): () => void {
    const removers = OUTCOMES.map((outcome) => {
      const listener = ({ id, name, attempt, result, error, reason }: RunEnded): void => {
        const claim = storage.claimed.get(id);
        // It ran on a real node, which was started before the test reactor.
        if (!claim) return;
        const args = decode(claim.job.args) as AnyArgs;
        const run: TestRun = { id, name, args, attempt, startedAt: new Date(claim.at), outcome, error, reason };
        try {
          if (result !== undefined) run.result = decode(encode(result, 'result', maxBytes));
        } catch (problem) {
          run.error = toError(problem);
        }
        this.#add(withoutUndefined(run), storage.claimCount);
      };
      events.on(`job:${outcome}`, listener);
      return () => events.off(`job:${outcome}`, listener);
    });
    return () => removers.forEach((remove) => remove());
  }

  #add(run: TestRun, claimCount: number): void {
    if (this.#claimsAtMoment !== claimCount) {
      this.#claimsAtMoment = claimCount;
      this.#moments.push([]);
      setImmediate(() => (this.#claimsAtMoment = undefined));
    }
    this.#moments.at(-1)!.push(run);
  }
}
