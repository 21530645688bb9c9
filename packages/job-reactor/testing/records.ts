// What a test gets to see of the jobs that were stored, and of their runs.
import { decode, type Emitter, encode, type NewJob, SECOND, toError } from '../../core/index.ts';
import type { AnyArgs } from '../../node/index.ts';
import type { JobReactorEvents } from '../types.ts';
import type { Claim } from './storage.ts';
import type { TestJob, TestRun } from './types.ts';

const OUTCOMES = ['completed', 'retrying', 'paused', 'failed', 'cancelled'] as const;

type Ended = { id: string; name: string; attempt: number; result?: unknown; error?: Error; reason?: string };

function withoutUndefined<T extends object>(fields: T): T {
  return Object.fromEntries(Object.entries(fields).filter(([, value]) => value !== undefined)) as T;
}

export class EnqueuedJobs {
  #entries: Array<{ job: NewJob; at: number }> = [];

  add(job: NewJob, twin: string | undefined, at: number): void {
    if (twin === undefined) return void this.#entries.push({ job, at });
    // These two are duplicates that change their twin.
    const { debounce, declared } = job.spec;
    if (!debounce && declared === undefined) return;
    const entry = this.#entries.findLast((each) => each.job.id === twin);
    if (!entry || (!debounce && declared === entry.job.spec.declared)) return;
    const latest = entry.at + (debounce?.maxWait ?? Infinity);
    const spec = debounce ? { ...entry.job.spec, runAt: Math.min(at + debounce.wait, latest) } : job.spec;
    entry.job = { id: twin, spec, args: job.args };
    if (!debounce) entry.at = at;
  }

  list(name: string | undefined): TestJob[] {
    return this.#entries.filter(({ job }) => name === undefined || job.spec.name === name).map(describe);
  }

  clear(): void {
    this.#entries = [];
  }
}

function describe({ job: { id, spec, args }, at }: { job: NewJob; at: number }): TestJob {
  const { name, queue, priority, cron, tz, node, group, tags, parent } = spec;
  const delay = spec.delay ?? spec.debounce?.wait;
  const runAt = spec.runAt ?? (delay === undefined ? undefined : at + delay);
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

/** Adds each run of a claimed job to `runs` as it ends. Returns a function that stops this. */
export function recordRuns(
  events: Emitter<JobReactorEvents>,
  claimed: ReadonlyMap<string, Claim>,
  runs: TestRun[],
  maxBytes: number,
): () => void {
  const removers = OUTCOMES.map((outcome) => {
    const listener = ({ id, name, attempt, result, error, reason }: Ended): void => {
      const claim = claimed.get(id);
      // It ran on a real node, which was started before the test reactor.
      if (!claim) return;
      const args = decode(claim.job.args) as AnyArgs;
      const run: TestRun = { id, name, args, attempt, startedAt: new Date(claim.at), outcome, error, reason };
      try {
        if (result !== undefined) run.result = decode(encode(result, 'result', maxBytes));
      } catch (problem) {
        run.error = toError(problem);
      }
      runs.push(withoutUndefined(run));
    };
    events.on(`job:${outcome}`, listener);
    return () => events.off(`job:${outcome}`, listener);
  });
  return () => removers.forEach((remove) => remove());
}
