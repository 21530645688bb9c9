// Gathers a node's runs of `jobBatch` jobs into batches, and decides when each batch is called. The `Runner` tells it
// of those runs. Each is an ordinary run, whose handler joins a batch and resolves with its own item's result.
//
//   open ──its wait is over, or it cannot grow──▶ due ──the rest of its claim has joined──▶ called
//     └──────────────────────────────── it has `size` items ───────────────────────────────────┘
import { type Clock, JobReactorError, oncePerTurn, realTime } from '../../core/index.ts';
import type { Definition } from '../definitions/registry.ts';
import type { ShardBuffer } from '../exchange/shard-buffer.ts';
import type { Run } from '../run/run.ts';
import type { AnyArgs, JobContext } from '../types.ts';
import { callBatch, type Member, resultOf } from './call.ts';
import { partsFor, split } from './splitting.ts';

/**
 * How long a due batch waits for the rest of its claim, in real milliseconds. There must be a bound: a shard may stall,
 * and middleware may keep one job back until another has ended.
 */
const STRAGGLER_WAIT = 100;

/** The node's runs of one job name in one group. Only these may share a batch. */
interface Cohort {
  runs: Set<Run>;
  /** Those that have yet to get through their schema, `before` hook and middleware. */
  stragglers: Set<Run>;
  /** By `Batch.parts`, so that first attempts do not mix with retries. */
  batches: Map<number, Batch>;
}

interface Batch {
  definition: Definition;
  cohort: Cohort;
  /** How many calls it is split into. */
  parts: number;
  members: Map<Run, Member>;
  /** The claims that other shards had yet to answer when it opened. They count as one claim with its own. */
  otherClaims: Array<{ buffer: ShardBuffer; exchangeCount: number }>;
  isWaitOver: boolean;
  isStragglerWaitOver: boolean;
  cancelWait?: () => void;
  cancelStragglerWait?: () => void;
}

interface GathererOptions {
  clock: Clock;
  buffers: ShardBuffer[];
  /** False while the node is full, is stopping, or is trying crash suspects. */
  takesJobs: () => boolean;
}

const cohortKey = ({ job: { spec } }: Run): string => JSON.stringify([spec.name, spec.group]);

export class Gatherer {
  /** Called after each review that leaves a batch open. The test kit listens, since its clock may then move on. */
  onWaiting: (() => void) | undefined;

  readonly #options: GathererOptions;
  readonly #cohorts = new Map<string, Cohort>();
  readonly #open = new Set<Batch>();
  readonly #runsByContext = new WeakMap<JobContext, { run: Run; cohort: Cohort }>();
  readonly #adapted = new WeakMap<Definition, Definition>();
  readonly #scheduleReview = oncePerTurn(() => this.#callDueBatches());
  #skipsOfWait = 0;

  constructor(options: GathererOptions) {
    this.#options = options;
  }

  /** The definition that this node's runs use: the same, with a handler that joins a batch here. */
  adapt(definition: Definition): Definition {
    let adapted = this.#adapted.get(definition);
    if (!adapted) {
      adapted = { ...definition, handler: (args, ctx) => this.#join(args, ctx) };
      this.#adapted.set(definition, adapted);
    }
    return adapted;
  }

  runAdmitted(run: Run): void {
    const key = cohortKey(run);
    const cohort: Cohort = this.#cohorts.get(key) ?? { runs: new Set(), stragglers: new Set(), batches: new Map() };
    this.#cohorts.set(key, cohort);
    this.#runsByContext.set(run.ctx, { run, cohort });
    cohort.runs.add(run);
    if (partsFor(run) < Infinity) cohort.stragglers.add(run);
  }

  /** A run that ends before its batch is called, as a cancelled one does, leaves the batch. */
  runEnded(run: Run): void {
    const { cohort } = this.#runsByContext.get(run.ctx)!;
    cohort.runs.delete(run);
    cohort.stragglers.delete(run);
    if (cohort.runs.size === 0) this.#cohorts.delete(cohortKey(run));
    for (const batch of cohort.batches.values()) {
      batch.members.get(run)?.reject(whyOver(run));
      batch.members.delete(run);
      if (batch.members.size === 0) this.#close(batch);
    }
    this.review();
  }

  /** Looks for due batches at the end of this turn of the event loop. Call it when `takesJobs` may have changed. */
  review(): void {
    if (this.#open.size > 0) this.#scheduleReview();
  }

  /** Until `drain` settles, batches go as if their `wait` were 0. */
  async skipWaitDuring<T>(drain: Promise<T>): Promise<T> {
    this.#skipsOfWait++;
    this.review();
    try {
      return await drain;
    } finally {
      this.#skipsOfWait--;
    }
  }

  /** The jobs that will do nothing until more jobs come or the clock moves. */
  waitingIds(): Set<string> {
    const waiting = [...this.#open].filter((batch) => !this.#isDue(batch));
    return new Set(waiting.flatMap(({ members }) => Array.from(members.keys(), ({ job }) => job.id)));
  }

  #join(args: AnyArgs, ctx: JobContext): Promise<unknown> {
    const { run, cohort } = this.#runsByContext.get(ctx)!;
    if (run.ended || run.abortReason) return Promise.reject(whyOver(run));
    cohort.stragglers.delete(run);
    const parts = partsFor(run);
    const batch = cohort.batches.get(parts) ?? this.#openBatch(run, cohort, parts);
    return resultOf(run, args, (member) => {
      // Middleware has called `next` again without waiting, and each call must get its answer.
      const earlier = batch.members.get(run);
      if (earlier) callBatch([earlier]);
      batch.members.set(run, member);
      if (parts === Infinity || batch.members.size >= batch.definition.batch!.size) this.#call(batch);
      this.review();
    });
  }

  #openBatch(run: Run, cohort: Cohort, parts: number): Batch {
    const { clock, buffers } = this.#options;
    const definition = run.definition!;
    const { wait } = definition.batch!;
    const otherClaims = buffers
      .filter((buffer) => buffer !== run.buffer && buffer.reservedSlots > 0)
      .map((buffer) => ({ buffer, exchangeCount: buffer.exchangeCount }));
    const batch: Batch = {
      definition,
      cohort,
      parts,
      members: new Map(),
      otherClaims,
      isWaitOver: wait === 0,
      isStragglerWaitOver: false,
    };
    if (wait > 0) {
      batch.cancelWait = clock.after(wait, () => {
        batch.isWaitOver = true;
        this.review();
      });
    }
    cohort.batches.set(parts, batch);
    this.#open.add(batch);
    return batch;
  }

  #callDueBatches(): void {
    for (const batch of this.#open) {
      if (!this.#isDue(batch)) continue;
      if (batch.isStragglerWaitOver || !hasStragglers(batch)) this.#call(batch);
      else batch.cancelStragglerWait ??= realTime.after(STRAGGLER_WAIT, () => this.#giveUpOnStragglers(batch));
    }
    if (this.#open.size > 0) this.onWaiting?.();
  }

  #isDue({ definition, cohort, parts, members, isWaitOver }: Batch): boolean {
    if (isWaitOver || this.#skipsOfWait > 0 || !this.#options.takesJobs()) return true;
    const { concurrency = Infinity, rate } = definition.limits ?? {};
    const enough = Math.min(definition.batch!.size / parts, rate?.max ?? Infinity);
    return members.size >= enough || cohort.runs.size >= concurrency;
  }

  /** They are forgotten, so that one job whose hook hangs does not delay every later batch too. */
  #giveUpOnStragglers(batch: Batch): void {
    batch.isStragglerWaitOver = true;
    batch.cohort.stragglers.clear();
    this.review();
  }

  #call(batch: Batch): void {
    this.#close(batch);
    for (const members of split([...batch.members.values()], batch.parts)) callBatch(members);
  }

  #close(batch: Batch): void {
    batch.cancelWait?.();
    batch.cancelStragglerWait?.();
    batch.cohort.batches.delete(batch.parts);
    this.#open.delete(batch);
  }
}

function hasStragglers({ cohort, otherClaims }: Batch): boolean {
  if (cohort.stragglers.size > 0) return true;
  return otherClaims.some(
    ({ buffer, exchangeCount }) => buffer.reservedSlots > 0 && buffer.exchangeCount === exchangeCount,
  );
}

function whyOver(run: Run): Error {
  return run.abortReason ?? new JobReactorError('STOPPED', 'the attempt ended before its batch was called');
}
