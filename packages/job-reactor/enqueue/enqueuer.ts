// The first step of a job: from a caller's arguments to `Distributor.submit`.
//
// `prepare` checks the options and builds the job, and `submit` hands it over. `enqueue` does both, with any middleware
// around them. Lists and flows call the two apart, since they must check every job before they submit one.
import { AsyncResource } from 'node:async_hooks';
import {
  check,
  checkEnqueueOptions,
  type CheckedOptions,
  type Clock,
  type Config,
  millisecondsWarning,
  buildJob,
  encodeArgs,
  type EnqueueOptions,
  type Events,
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
  type SpecExtras,
  timingWarning,
} from '../../core/index.ts';
import type { Distributor, Feedback } from '../../distributor/index.ts';
import { refuseIfBatch } from '../../node/index.ts';
import type { JobReactorEvents } from '../events.ts';
import { checkMeta, type EnqueueMiddleware, throughMiddleware, toEnqueuedJob } from './middleware.ts';
import { onAbort } from './on-abort.ts';

/** Caps what is remembered by job name, since an app may make up a name for every job. */
const MAX_REMEMBERED_NAMES = 2000;
const NO_OPTIONS: CheckedOptions = Object.freeze({});
const feedbackFunction = check.callable<() => unknown>();

/** A job that is ready to be submitted. */
export interface PreparedJob {
  job: NewJob;
  feedback: Feedback | undefined;
  signal: AbortSignal | undefined;
}

/**
 * Gives the fields that a flow or a schedule adds to a job's spec. It throws if the options do not suit that kind of
 * job.
 */
type SpecExtender = (options: CheckedOptions, args: Payload) => SpecExtras;

interface EnqueuerOptions {
  distributor: Distributor;
  clock: Clock;
  log: Logger;
  events: Events<JobReactorEvents>;
  middleware: EnqueueMiddleware[];
}

/** Checks the two functions that may follow a call's options. */
export function feedbackOf(onSuccess: unknown, onError: unknown): Feedback | undefined {
  if (onSuccess == null && onError == null) return undefined;
  return {
    onSuccess: onSuccess == null ? undefined : feedbackFunction(onSuccess, 'onSuccess'),
    onError: onError == null ? undefined : feedbackFunction(onError, 'onError'),
    context: new AsyncResource('JobFeedback'),
  };
}

export class Enqueuer {
  readonly config: Config;
  readonly middleware: EnqueueMiddleware[];
  readonly #distributor: Distributor;
  readonly #clock: Clock;
  readonly #log: Logger;
  readonly #events: Events<JobReactorEvents>;
  /** The specs of jobs that have no options, by name, so that each is built and encoded once. */
  readonly #optionlessSpecs = {
    unawaited: new Map<unknown, JobSpec>(),
    awaitedByCall: new Map<unknown, JobSpec>(),
    awaitedByFeedback: new Map<unknown, JobSpec>(),
  };
  readonly #warnedNames = new Set<string>();
  readonly #seenTimings = new Set<string>();

  constructor({ distributor, clock, log, events, middleware }: EnqueuerOptions) {
    this.config = distributor.config;
    this.middleware = middleware;
    this.#distributor = distributor;
    this.#clock = clock;
    this.#log = log;
    this.#events = events;
  }

  /** It is not `async`, which would cost a promise a job, so it may throw as well as reject. */
  enqueue(
    name: unknown,
    args: unknown,
    options: unknown,
    feedback?: Feedback,
    extend?: SpecExtender,
  ): Promise<Receipt> {
    const payload = encodeArgs(args, this.config);
    if (this.middleware.length > 0) return this.enqueueThroughMiddleware(name, payload, options, feedback, extend);
    return this.submit(this.prepare(name, payload, options, feedback, extend));
  }

  enqueueThroughMiddleware(
    name: unknown,
    payload: Payload,
    options: unknown,
    feedback?: Feedback,
    extend?: SpecExtender,
  ): Promise<Receipt> {
    const job = toEnqueuedJob(name, payload, options);
    const prepareAndSubmit = async (): Promise<Receipt> => {
      const args = encodeArgs(job.args, this.config);
      return this.submit(this.prepare(name, args, job.options, feedback, extend, checkMeta(job.meta)));
    };
    let stored: Promise<Receipt> | undefined;
    const answered = throughMiddleware(this.middleware, job, () => {
      stored = prepareAndSubmit();
      return stored;
    });
    return answered.then((receipt) => {
      // Middleware may answer with a receipt of its own. A `call` must not then wait for a job that was never stored.
      if (stored) stored.catch((error: unknown) => feedback?.reject?.(error));
      else feedback?.reject?.(new JobReactorError('JOB_CANCELLED', 'an enqueue middleware dropped the job'));
      return receipt;
    });
  }

  /** Checks the options and builds the job. Nothing is sent. `meta` is what middleware has set. */
  prepare(
    name: unknown,
    args: Payload,
    givenOptions: unknown,
    givenFeedback?: Feedback,
    extend?: SpecExtender,
    meta?: JobSpec['meta'],
  ): PreparedJob {
    const cache = isEmpty(givenOptions) && !extend && !meta ? this.#specCacheFor(givenFeedback) : undefined;
    const cached = cache?.get(name);
    if (cached) return { job: { id: newId(), spec: cached, args }, feedback: givenFeedback, signal: undefined };

    const options = givenOptions == null ? NO_OPTIONS : checkEnqueueOptions(givenOptions);
    if (options.defer) refuseIfBatch(name);
    const { onProgress, signal } = options;
    // A job with a signal needs a feedback too, to learn when to stop listening to the signal.
    const feedback = onProgress || signal ? { ...givenFeedback, onProgress } : givenFeedback;
    if (onProgress) feedback!.context ??= new AsyncResource('JobFeedback');
    const extras = extend?.(options, args) ?? {};
    if (meta) extras.meta = meta;
    if (feedback) extras.replyTo = this.#distributor.id;
    if (feedback?.onSuccess || feedback?.onError) extras.wantsArgs = true;
    const job = buildJob(name, args, options, extras, this.config, this.#clock.now());
    if (signal?.aborted) {
      const message = 'its signal was aborted before it was enqueued';
      throw new JobReactorError('JOB_CANCELLED', message, { cause: signal.reason });
    }
    if (!extend) job.spec = sharedSpec(job.spec);
    if (givenOptions != null) this.#warnIfMilliseconds(job.spec.name, givenOptions);
    if ((options.cron ?? options.tz) !== undefined) this.#warnOfTiming(job.spec.name, givenOptions!, options);
    if (cache && cache.size < MAX_REMEMBERED_NAMES) cache.set(name, job.spec);
    return { job, feedback, signal };
  }

  submit(prepared: PreparedJob): Promise<Receipt> {
    // A `call` waits for the outcome in any case, so its receipt need not come any sooner.
    const isCall = prepared.feedback?.resolve !== undefined;
    const stored = this.#distributor.submit(prepared.job, undefined, isCall);
    if (prepared.feedback || this.#events.hears('job:enqueued')) this.#track(prepared, stored);
    return stored;
  }

  /** Submits the jobs of a flow, which are stored all together or not at all. Returns a receipt for each. */
  submitFlow(members: PreparedJob[]): Array<Promise<Receipt>> {
    const jobs = members.map(({ job }) => job);
    const flowStored = this.#distributor.submit(jobs[0]!, jobs);
    return members.map((member) => {
      const stored = flowStored.then(({ held }) => ({ id: member.job.id, duplicate: false, held }));
      this.#track(member, stored);
      return stored;
    });
  }

  #specCacheFor(feedback: Feedback | undefined): Map<unknown, JobSpec> {
    if (!feedback) return this.#optionlessSpecs.unawaited;
    return feedback.resolve ? this.#optionlessSpecs.awaitedByCall : this.#optionlessSpecs.awaitedByFeedback;
  }

  /** Registers the job's feedback, has its signal cancel it, and emits `job:enqueued` once it is stored. */
  #track({ job: { id, spec }, feedback, signal }: PreparedJob, stored: Promise<Receipt>): void {
    const { feedbacks } = this.#distributor;
    const ticket = spec.ticket ?? id;
    if (feedback) feedbacks.expect(ticket, feedback);
    // The signal may have aborted since `prepare`, while the job waited for its turn in a list or for its flow.
    if (signal?.aborted) void this.#cancel(stored);
    else if (signal) feedback!.done = onAbort(signal, () => void this.#cancel(stored));
    stored.then(
      (receipt) => {
        if (feedback && receipt.duplicate) feedback.externalJobId = receipt.id;
        // A held job with a key may yet turn out to be the duplicate of a job with another id.
        if (feedback && !(receipt.held && spec.key !== undefined)) feedback.acceptedJobId = receipt.id;
        if (this.#events.hears('job:enqueued')) {
          this.#events.emit('job:enqueued', { ...receipt, name: spec.name, queue: spec.queue });
        }
      },
      () => feedbacks.forget(ticket),
    );
  }

  async #cancel(stored: Promise<Receipt>): Promise<void> {
    const receipt = await stored.catch(() => undefined);
    if (!receipt) return;
    try {
      await this.#distributor.command({ type: 'cancel', id: receipt.id });
    } catch (error) {
      this.#log.error({ id: receipt.id, ...loggable(error) }, 'a signal could not cancel its job');
    }
  }

  /** Warns once for each job name, pattern and zone. */
  #warnOfTiming(name: string, given: EnqueueOptions, checked: CheckedOptions): void {
    const key = JSON.stringify([name, given.cron, given.tz]);
    if (this.#seenTimings.has(key) || this.#seenTimings.size > MAX_REMEMBERED_NAMES) return;
    this.#seenTimings.add(key);
    const warning = timingWarning(name, given, checked, this.#clock.now());
    if (warning) this.#log.warn({ job: name }, warning);
  }

  /** Warns once for each job name. */
  #warnIfMilliseconds(name: string, options: object): void {
    const warning = millisecondsWarning(options);
    if (!warning || this.#warnedNames.has(name) || this.#warnedNames.size > MAX_REMEMBERED_NAMES) return;
    this.#warnedNames.add(name);
    this.#log.warn({ job: name }, warning);
  }
}

function isEmpty(options: unknown): boolean {
  if (options == null) return true;
  if (!isRecord(options)) return false;
  for (const _ in options) return false;
  return true;
}
