// What `JR.flow()` returns. It gathers jobs and their needs, and then enqueues them as one batch.
import {
  check,
  type CheckedOptions,
  checkFlowOrSpawnMember,
  type Config,
  encodeArgs,
  ENQUEUE_OPTION_NAMES,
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
  type SpecExtras,
} from '../../core/index.ts';
import type { Feedback } from '../../distributor/index.ts';
import { isJobReference, type JobReference, toNamedCall } from '../../node/index.ts';
import { type Enqueuer, feedbackOf, type PreparedJob } from './enqueuer.ts';
import type { Flow, FlowOptions, FlowRef } from './flow.ts';
import { checkMeta, throughMiddleware, toEnqueuedJob } from './middleware.ts';

const MAX_JOBS = 50_000;
const MAX_BYTES = 128 * 2 ** 20;
const MAX_NESTING = 100;
/** One `allOf` or `anyOf` may be used by many jobs, and its parts count again at each use. */
const MAX_NEEDS = 1_000_000;

const OPTION_NAMES = [...ENQUEUE_OPTION_NAMES, 'needs', 'runOnFailure'];

interface Member extends FlowRef {
  args: Payload;
  /** The enqueue options. Their values are checked later, since middleware may change them. */
  options: Record<string, unknown>;
  runOnFailure: true | undefined;
  feedback: Feedback | undefined;
}

/** Both are asked for late, so that building a flow starts no distributor. */
interface FlowHost {
  config(): Config;
  enqueuer(): Enqueuer;
}

const invalidFlow = (message: string): JobReactorError => new JobReactorError('INVALID_FLOW', message);

export class FlowBuilder implements Flow {
  readonly id = newId();
  readonly #host: FlowHost;
  readonly #members: Member[] = [];
  /** All that `add` has returned. */
  readonly #refs = new Set<unknown>();
  readonly #needsById = new Map<string, Need>();
  /** The checks of args by asynchronous schemas. */
  readonly #validations: Array<Promise<unknown>> = [];
  #config: Config | undefined;
  #needCount = 0;
  #bytes = 0;
  /** The first error in an `add`, which `enqueue` rejects with. */
  #error: unknown;
  #enqueued = false;

  constructor(host: FlowHost) {
    this.#host = host;
  }

  add(
    name: string | JobReference,
    args?: unknown,
    options?: FlowOptions,
    onSuccess?: unknown,
    onError?: unknown,
  ): FlowRef {
    if (this.#enqueued) throw invalidFlow('the flow has been enqueued, so no job can be added to it');
    if (isJobReference(name)) return this.#addDefined(name, args, options, onSuccess, onError);
    const ownId = options?.id as string | number | undefined;
    const ref = Object.freeze({ id: ownId === undefined ? newIdBeside(this.id) : String(ownId), name });
    try {
      if (this.#error === undefined) this.#addMember(ref, args, options ?? {}, feedbackOf(onSuccess, onError));
    } catch (error) {
      this.#error = error;
    }
    this.#refs.add(ref);
    return ref;
  }

  async enqueue(): Promise<Receipt[]> {
    if (this.#enqueued) throw invalidFlow('the flow has been enqueued already');
    this.#enqueued = true;
    if (this.#error !== undefined) throw this.#error;
    if (this.#members.length === 0) return [];
    if (this.#validations.length > 0) await Promise.all(this.#validations);
    const enqueuer = this.#host.enqueuer();
    if (enqueuer.middleware.length > 0) return this.#enqueueThroughMiddleware(enqueuer);
    const prepared = this.#members.map((member) => this.#prepare(enqueuer, member));
    return Promise.all(this.#submit(enqueuer, prepared));
  }

  #addDefined(job: JobReference, args: unknown, options: FlowOptions | undefined, ...feedbacks: unknown[]): FlowRef {
    try {
      const call = toNamedCall(job, args, options);
      if (call.validated) this.#validations.push(call.validated);
      return this.add(call.name, call.args, call.options, ...feedbacks);
    } catch (error) {
      this.#error ??= error;
      return this.add(job.name, args, options);
    }
  }

  #addMember(ref: FlowRef, givenArgs: unknown, flowOptions: unknown, feedback: Feedback | undefined): void {
    if (!isRecord(flowOptions)) throw invalid('options', `${show(flowOptions)} is not an object`);
    const { needs, runOnFailure = false, ...options } = flowOptions;
    this.#config ??= this.#host.config();
    const args = encodeArgs(givenArgs, this.#config);
    if (this.#members.length >= MAX_JOBS) {
      throw invalidFlow(`a flow has at most ${MAX_JOBS} jobs; use ctx.spawn to fan out further`);
    }
    this.#bytes += args.length;
    if (this.#bytes > MAX_BYTES) throw invalidFlow(`the args of a flow add up to at most ${MAX_BYTES / 2 ** 20} MiB`);
    check.onlyKnownNames(flowOptions, OPTION_NAMES);
    if (needs !== undefined) this.#needsById.set(ref.id, this.#readNeeds(needs, ref.name, 0));
    const runsOnFailure = check.boolean(runOnFailure, 'runOnFailure');
    this.#members.push({ ...ref, args, options, feedback, runOnFailure: runsOnFailure || undefined });
  }

  /** Checks the option `needs` of the job `name`, and returns it with ids in place of refs. */
  #readNeeds(needs: unknown, name: string, depth: number): Need {
    const refusal = (problem: string): Error => invalidFlow(`the needs of the job ${show(name)} ${problem}`);
    this.#needCount++;
    if (this.#needCount > MAX_NEEDS) throw invalidFlow(`a flow has at most ${MAX_NEEDS} needs`);
    if (this.#refs.has(needs)) return (needs as FlowRef).id;
    if (depth > MAX_NESTING) throw refusal(`nest over ${MAX_NESTING} deep`);
    if (isRecord(needs) && 'id' in needs) {
      throw refusal(`name ${show(needs.name)}, a job of another flow; a job can need only jobs of its own`);
    }
    const any = isRecord(needs) && 'anyOf' in needs;
    const parts = isRecord(needs) ? (needs.anyOf ?? needs.allOf) : needs;
    if (!Array.isArray(parts)) {
      throw refusal(`hold ${show(needs)}; use what flow.add returned, an array, allOf or anyOf`);
    }
    if (any && parts.length === 0) throw refusal('hold an empty anyOf, which can never be met');
    return { any, of: Array.from(parts, (part) => this.#readNeeds(part, name, depth + 1)) };
  }

  #prepare(enqueuer: Enqueuer, member: Member, meta?: Record<string, string>): PreparedJob {
    const { id, name, args, options, feedback, runOnFailure } = member;
    const joinFlow = (checked: CheckedOptions): SpecExtras => {
      checkFlowOrSpawnMember(checked, 'a flow');
      return { flow: this.id, runOnFailure };
    };
    const prepared = enqueuer.prepare(name, args, options, feedback, joinFlow, meta);
    // The job keeps the id that `add` has already returned.
    prepared.job.id = id;
    return prepared;
  }

  #submit(enqueuer: Enqueuer, prepared: PreparedJob[]): Array<Promise<Receipt>> {
    const jobs = prepared.map(({ job }) => job);
    linkFlow(jobs, this.#needsById);
    return enqueuer.submitFlow(prepared);
  }

  /** Each job goes through the middleware by itself. Its `next` waits until that of every job has been called. */
  #enqueueThroughMiddleware(enqueuer: Enqueuer): Promise<Receipt[]> {
    const members = this.#members;
    const prepared: PreparedJob[] = [];
    let preparedCount = 0;
    let proceed!: () => void;
    let abandon!: (error: unknown) => void;
    const allPrepared = new Promise<void>((resolve, reject) => {
      proceed = resolve;
      abandon = reject;
    });
    const submitted = allPrepared.then(() => this.#submit(enqueuer, prepared));
    // If the flow is abandoned before any `next` is called, nothing awaits this.
    submitted.catch(() => {});

    const receipts = members.map(async (member, index) => {
      const job = toEnqueuedJob(member.name, member.args, member.options);
      const receipt = await throughMiddleware(enqueuer.middleware, job, async () => {
        const changed = { ...member, args: encodeArgs(job.args, enqueuer.config), options: { ...job.options } };
        // Middleware may call `next` more than once.
        const isFirstCall = !prepared[index];
        prepared[index] = this.#prepare(enqueuer, changed, checkMeta(job.meta));
        if (isFirstCall) preparedCount++;
        if (preparedCount === members.length) proceed();
        return (await submitted)[index]!;
      });
      if (!prepared[index]) {
        throw invalidFlow(`an enqueue middleware dropped the job ${show(member.name)}, so its flow was not stored`);
      }
      return receipt;
    });
    return Promise.all(receipts).catch((error: unknown) => {
      abandon(error);
      throw error;
    });
  }
}
