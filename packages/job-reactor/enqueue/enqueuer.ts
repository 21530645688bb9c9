// From a caller's arguments to a job in the distributor's hands.
import {
  check,
  checkEnqueueOptions,
  type CheckedOptions,
  type Clock,
  type Config,
  decode,
  millisecondsWarning,
  buildJob,
  encodeArgs,
  type Events,
  invalid,
  isRecord,
  JobReactorError,
  type JobSpec,
  type Logger,
  loggable,
  newId,
  type NewJob,
  type Payload,
  type Receipt,
  sharedSpec,
  show,
  type SpecExtras,
} from '../../core/index.ts';
import type { Distributor, Feedback } from '../../distributor/index.ts';
import { checkMeta, type EnqueuedJob, type EnqueueMiddleware, throughMiddleware } from './middleware.ts';
import { onAbort } from './on-abort.ts';
import type { JobReactorEvents } from '../types.ts';

const MAX_CACHED = 2000;
const NO_OPTIONS: CheckedOptions = Object.freeze({});
const feedbackFunction = check.callable<() => unknown>();

/** A job that is ready to be submitted. */
export interface PreparedJob {
  job: NewJob;
  feedback: Feedback | undefined;
  signal: AbortSignal | undefined;
}

/** What a kind of call adds to a job, given its checked options. */
export type SpecExtender = (options: CheckedOptions, args: Payload) => SpecExtras;

export interface EnqueuerOptions {
  distributor: Distributor;
  clock: Clock;
  log: Logger;
  events: Events<JobReactorEvents>;
  middleware: EnqueueMiddleware[];
}

export function feedbackOf(onSuccess: unknown, onError: unknown): Feedback | undefined {
  if (onSuccess == null && onError == null) return undefined;
  return {
    onSuccess: onSuccess == null ? undefined : feedbackFunction(onSuccess, 'onSuccess'),
    onError: onError == null ? undefined : feedbackFunction(onError, 'onError'),
  };
}

/** What middleware sees. It gets a copy of the args, so that they are captured now however long it takes. */
export function toEnqueuedJob(name: unknown, args: Payload, options: unknown): EnqueuedJob {
  if (options != null && !isRecord(options)) throw invalid('options', `${show(options)} is not an object`);
  return {
    name: check.text(name, 'the job name'),
    args: decode(args),
    options: { ...options },
    meta: {},
  };
}

export class Enqueuer {
  readonly distributor: Distributor;
  readonly middleware: EnqueueMiddleware[];
  readonly #config: Config;
  readonly #options: EnqueuerOptions;
  /** Jobs with no options share a spec, which is then encoded once. By name: with no feedback, for `call`, with feedbacks. */
  readonly #specs = [0, 1, 2].map(() => new Map<unknown, JobSpec>());
  readonly #doubted = new Set<string>();

  constructor(options: EnqueuerOptions) {
    this.#options = options;
    this.distributor = options.distributor;
    this.middleware = options.middleware;
    this.#config = options.distributor.config;
  }

  /** It may throw as well as reject. */
  enqueue(name: unknown, args: unknown, options: unknown, feedback?: Feedback, shape?: SpecExtender): Promise<Receipt> {
    return this.enqueueEncoded(name, encodeArgs(args, this.#config), options, feedback, shape);
  }

  enqueueEncoded(
    name: unknown,
    payload: Payload,
    options: unknown,
    feedback?: Feedback,
    shape?: SpecExtender,
  ): Promise<Receipt> {
    if (this.middleware.length === 0) return this.submit(this.draft(name, payload, options, feedback, shape));
    const job = toEnqueuedJob(name, payload, options);
    let stored: Promise<Receipt> | undefined;
    const store = async (): Promise<Receipt> =>
      this.submit(
        this.draft(name, encodeArgs(job.args, this.#config), job.options, feedback, shape, checkMeta(job.meta)),
      );
    return throughMiddleware(this.middleware, job, () => (stored = store())).then((receipt) => {
      // Middleware may answer with a receipt of its own, and a call must not then await a job that is nowhere.
      if (stored) stored.catch((error: unknown) => feedback?.reject?.(error));
      else feedback?.reject?.(new JobReactorError('JOB_CANCELLED', 'an enqueue middleware dropped the job'));
      return receipt;
    });
  }

  draft(
    name: unknown,
    args: Payload,
    given: unknown,
    awaited?: Feedback,
    shape?: SpecExtender,
    meta?: JobSpec['meta'],
  ): PreparedJob {
    const specs = isEmpty(given) && !shape && !meta ? this.#specs[!awaited ? 0 : awaited.resolve ? 1 : 2]! : undefined;
    const spec = specs?.get(name);
    if (spec) return { job: { id: newId(), spec, args }, feedback: awaited, signal: undefined };

    const options = given == null ? NO_OPTIONS : checkEnqueueOptions(given);
    const { onProgress, signal } = options;
    const feedback = onProgress || signal ? { ...awaited, onProgress } : awaited;
    const extras = shape?.(options, args) ?? {};
    if (meta) extras.meta = meta;
    if (feedback) extras.replyTo = this.distributor.id;
    if (feedback?.onSuccess || feedback?.onError) extras.wantsArgs = true;
    const job = buildJob(name, args, options, extras, this.#config, this.#options.clock.now());
    if (signal?.aborted)
      throw new JobReactorError('JOB_CANCELLED', 'its signal was aborted before it was enqueued', {
        cause: signal.reason,
      });
    if (!shape) job.spec = sharedSpec(job.spec);
    if (given != null) this.#doubt(job.spec.name, given);
    if (specs && specs.size < MAX_CACHED) specs.set(name, job.spec);
    return { job, feedback, signal };
  }

  submit(draft: PreparedJob): Promise<Receipt> {
    const stored = this.distributor.submit(draft.job, undefined, draft.feedback?.resolve !== undefined);
    if (draft.feedback || this.#options.events.hears('job:enqueued')) this.follow(draft, stored);
    return stored;
  }

  /** Ties the job's feedbacks and its signal to it, for as long as it lasts. */
  follow({ job: { id, spec }, feedback, signal }: PreparedJob, stored: Promise<Receipt>): void {
    const { feedbacks } = this.distributor;
    const ticket = spec.ticket ?? id;
    if (feedback) feedbacks.expect(ticket, feedback);
    // It may have aborted since the draft, while the job waited for its chunk or for the rest of its flow.
    if (signal?.aborted) void this.#cancel(stored);
    else if (signal) feedback!.done = onAbort(signal, () => void this.#cancel(stored));
    stored.then(
      (receipt) => {
        if (feedback && receipt.duplicate) feedback.externalJobId = receipt.id;
        const { events } = this.#options;
        if (events.hears('job:enqueued'))
          events.emit('job:enqueued', { ...receipt, name: spec.name, queue: spec.queue });
      },
      () => feedbacks.forget(ticket),
    );
  }

  async #cancel(stored: Promise<Receipt>): Promise<void> {
    const receipt = await stored.catch(() => undefined);
    await (receipt && this.distributor.command({ type: 'cancel', id: receipt.id }))?.catch((error: unknown) =>
      this.#options.log.error({ id: receipt.id, ...loggable(error) }, 'a signal could not cancel its job'),
    );
  }

  #doubt(name: string, options: object): void {
    const doubt = millisecondsWarning(options);
    if (!doubt || this.#doubted.size > MAX_CACHED || this.#doubted.size === this.#doubted.add(name).size) return;
    this.#options.log.warn({ job: name }, doubt);
  }
}

function isEmpty(options: unknown): boolean {
  if (options == null) return true;
  if (!isRecord(options)) return false;
  for (const _ in options) return false;
  return true;
}
