import {
  check,
  checkFlowOrSpawnMember,
  encodeArgs,
  ENQUEUE_OPTION_NAMES,
  type EnqueueOptions,
  invalid,
  isRecord,
  JobReactorError,
  linkFlow,
  type Need,
  newId,
  newIdBeside,
  type Payload,
  type Receipt,
  show,
} from '../../core/index.ts';
import type { Feedback } from '../../distributor/index.ts';
import { type PreparedJob, type Enqueuer, toEnqueuedJob, feedbackOf } from './enqueuer.ts';
import { checkMeta, throughMiddleware } from './middleware.ts';
import type { ArgsOf, Call, ErrorFeedback, JobName, ResultOf, SuccessFeedback } from '../types.ts';

const MAX_JOBS = 50_000;
const MAX_BYTES = 128 * 2 ** 20;
const MAX_NESTING = 100;
/** Needs may share parts, and each use of a part counts. */
const MAX_NEEDS = 1_000_000;

/** A job in a flow. */
export interface FlowRef {
  readonly id: string;
  readonly name: string;
}

/** An array needs all of its items. */
export type Needs =
  | FlowRef
  | readonly Needs[]
  | { readonly allOf: readonly Needs[] }
  | { readonly anyOf: readonly Needs[] };

export interface FlowOptions extends Omit<EnqueueOptions, 'period' | 'cron' | 'tz' | 'debounce'> {
  needs?: Needs;
  /** A prerequisite that failed counts as done. */
  runOnFailure?: boolean;
}

/** Met when each of these is; with none, at once. */
export function allOf(...needs: Needs[]): Needs {
  return { allOf: needs };
}

/** Met when one of these is. */
export function anyOf(...needs: Needs[]): Needs {
  return { anyOf: needs };
}

export interface Flow {
  /** What the monitor knows it by. */
  readonly id: string;
  /** `enqueue` reports any problem with it. */
  add<Name extends JobName>(
    name: Name,
    ...call: Call<
      ArgsOf<Name>,
      [
        options?: FlowOptions,
        onSuccess?: SuccessFeedback<ArgsOf<Name>, ResultOf<Name>>,
        onError?: ErrorFeedback<ArgsOf<Name>>,
      ]
    >
  ): FlowRef;
  /** Stores all of its jobs or none, and resolves with their receipts in the order that they were added in. */
  enqueue(): Promise<Receipt[]>;
}

interface Member extends FlowRef {
  args: Payload;
  options: Record<string, unknown>;
  runOnFailure: boolean | undefined;
  feedback: Feedback | undefined;
}

/** Their values are checked once any middleware has had its say. */
const FLOW_OPTION_NAMES = [...ENQUEUE_OPTION_NAMES, 'needs', 'runOnFailure'];
const invalidFlow = (message: string): JobReactorError => new JobReactorError('INVALID_FLOW', message);

export class FlowBuilder implements Flow {
  readonly id = newId();
  readonly #enqueuer: () => Enqueuer;
  readonly #maxPayloadBytes: () => number;
  readonly #members: Member[] = [];
  readonly #refs = new Set<unknown>();
  readonly #needs = new Map<string, Need>();
  #needCount = 0;
  #bytes = 0;
  #problem: unknown;
  #enqueued = false;

  constructor(enqueuer: () => Enqueuer, maxPayloadBytes: () => number) {
    this.#enqueuer = enqueuer;
    this.#maxPayloadBytes = maxPayloadBytes;
  }

  add(name: string, args?: unknown, options?: FlowOptions, onSuccess?: unknown, onError?: unknown): FlowRef {
    if (this.#enqueued) throw invalidFlow('the flow has been enqueued, so no job can be added to it');
    const own = options?.id as string | number | undefined;
    const ref = Object.freeze({ id: own === undefined ? newIdBeside(this.id) : String(own), name });
    try {
      if (this.#problem === undefined) this.#add(ref, args, options ?? {}, feedbackOf(onSuccess, onError));
    } catch (error) {
      this.#problem = error;
    }
    this.#refs.add(ref);
    return ref;
  }

  async enqueue(): Promise<Receipt[]> {
    if (this.#enqueued) throw invalidFlow('the flow has been enqueued already');
    this.#enqueued = true;
    if (this.#problem !== undefined) throw this.#problem;
    if (this.#members.length === 0) return [];
    const enqueuer = this.#enqueuer();
    if (enqueuer.middleware.length > 0) return this.#enqueueThroughMiddleware(enqueuer);
    return Promise.all(
      this.#store(
        enqueuer,
        this.#members.map((member) => this.#draft(enqueuer, member)),
      ),
    );
  }

  #add(ref: FlowRef, given: unknown, all: unknown, feedback: Feedback | undefined): void {
    if (!isRecord(all)) throw invalid('options', `${show(all)} is not an object`);
    const { needs, runOnFailure, ...options } = all;
    const args = encodeArgs(given, { maxPayloadBytes: this.#maxPayloadBytes() });
    if (this.#members.length >= MAX_JOBS)
      throw invalidFlow(`a flow has at most ${MAX_JOBS} jobs; use ctx.spawn to fan out further`);
    if ((this.#bytes += args.length) > MAX_BYTES)
      throw invalidFlow(`the args of a flow add up to at most ${MAX_BYTES / 2 ** 20} MiB`);
    check.onlyKnownNames(all, FLOW_OPTION_NAMES);
    if (needs !== undefined) this.#needs.set(ref.id, this.#readNeeds(needs, ref.name, 0));
    const tolerant = runOnFailure !== undefined && check.boolean(runOnFailure, 'runOnFailure');
    this.#members.push({ ...ref, args, options, feedback, runOnFailure: tolerant || undefined });
  }

  #readNeeds(needs: unknown, name: string, depth: number): Need {
    const refuse = (problem: string): Error => invalidFlow(`the needs of the job ${show(name)} ${problem}`);
    if (++this.#needCount > MAX_NEEDS) throw invalidFlow(`a flow has at most ${MAX_NEEDS} needs`);
    if (this.#refs.has(needs)) return (needs as FlowRef).id;
    if (depth > MAX_NESTING) throw refuse(`nest over ${MAX_NESTING} deep`);
    const any = isRecord(needs) && 'anyOf' in needs;
    const parts = isRecord(needs) ? (needs.anyOf ?? needs.allOf) : needs;
    if (isRecord(needs) && 'id' in needs)
      throw refuse(`name ${show(needs.name)}, a job of another flow; a job can need only jobs of its own`);
    if (!Array.isArray(parts))
      throw refuse(`hold ${show(needs)}; use what flow.add returned, an array, allOf or anyOf`);
    if (any && parts.length === 0) throw refuse('hold an empty anyOf, which can never be met');
    return { any, of: Array.from(parts, (part) => this.#readNeeds(part, name, depth + 1)) };
  }

  #draft(
    enqueuer: Enqueuer,
    { id, name, args, options, feedback, runOnFailure }: Member,
    meta?: Record<string, string>,
  ): PreparedJob {
    const draft = enqueuer.draft(
      name,
      args,
      options,
      feedback,
      (checked) => (checkFlowOrSpawnMember(checked, 'a flow'), { flow: this.id, runOnFailure }),
      meta,
    );
    draft.job.id = id;
    return draft;
  }

  #store(enqueuer: Enqueuer, drafts: PreparedJob[]): Array<Promise<Receipt>> {
    const jobs = drafts.map(({ job }) => job);
    linkFlow(jobs, this.#needs);
    const stored = enqueuer.distributor.submit(jobs[0]!, jobs);
    return drafts.map((draft) => {
      const receipt = stored.then(({ held }) => ({ id: draft.job.id, duplicate: false, held }));
      enqueuer.follow(draft, receipt);
      return receipt;
    });
  }

  /** Each job goes through by itself, and the flow is stored once all have called `next`. */
  #enqueueThroughMiddleware(enqueuer: Enqueuer): Promise<Receipt[]> {
    const members = this.#members;
    const drafts: PreparedJob[] = [];
    let arrived = 0;
    let proceed!: () => void;
    let abandon!: (error: unknown) => void;
    const stored = new Promise<void>((resolve, reject) => ([proceed, abandon] = [resolve, reject])).then(() =>
      this.#store(enqueuer, drafts),
    );
    const receipts = members.map(async (member, index) => {
      const job = toEnqueuedJob(member.name, member.args, member.options);
      const receipt = await throughMiddleware(enqueuer.middleware, job, async () => {
        const args = encodeArgs(job.args, enqueuer.distributor.config);
        const draft = this.#draft(enqueuer, { ...member, args, options: { ...job.options } }, checkMeta(job.meta));
        if (!drafts[index]) arrived++;
        drafts[index] = draft;
        if (arrived === members.length) proceed();
        return (await stored)[index]!;
      });
      if (!drafts[index])
        throw invalidFlow(`an enqueue middleware dropped the job ${show(member.name)}, so its flow was not stored`);
      return receipt;
    });
    stored.catch(() => {});
    return Promise.all(receipts).catch((error: unknown) => {
      abandon(error);
      throw error;
    });
  }
}
