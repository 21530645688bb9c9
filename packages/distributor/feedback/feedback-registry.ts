// The last stop of a job's outcome. Storage leaves a notice for each distributor that awaits a job, and the notice
// arrives over a link or by a read of storage. This module turns it into a call of the app's feedback, or settles the
// promise of `JR.call` or `JR.result`. A notice may arrive more than once, but it is acted on once.
import type { AsyncResource } from 'node:async_hooks';
import {
  HighTurnoverMap,
  decodeError,
  decodeOrUndefined,
  decodeResult,
  guarded,
  isRecord,
  type Logger,
  type Notice,
} from '../../core/index.ts';

/** How many outcomes of one recurring job are remembered, to tell a repeated notice from a new one. */
const MAX_SEEN_STAMPS = 1000;

/** What in this process awaits a job. */
export interface Feedback {
  onSuccess?: (args: never, result: never) => unknown;
  onError?: (args: never, error: Error) => unknown;
  onProgress?: (value: unknown) => unknown;
  /** The async context of the `enqueue` that gave those three, in which they are called. */
  context?: AsyncResource;
  /** These settle the promise of `JR.call` or `JR.result`, which wants one outcome even of a recurring job. */
  resolve?: (result: unknown) => void;
  reject?: (error: unknown) => void;
  /** Called when the registry drops the feedback. */
  done?: () => void;
  /** The job's id, if another app may have enqueued it. This app could then not recover it from a lost memory node. */
  externalJobId?: string;
  /** The id of the job whose end brings the notice, once that job is known to have been accepted. */
  acceptedJobId?: string;
  /** Set by `LostJobCheck`: the first of its rounds that found the job accepted. */
  firstRound?: number;
  /** Set by the registry: the stamp of the latest progress notice. */
  lastProgressStamp?: number;
  /** Set by the registry: the stamps of the outcomes of a recurring job. */
  seenStamps?: Set<number>;
}

/** Feedbacks are kept by ticket: the name that a job's notices carry, which is usually the job's id. */
export class FeedbackRegistry {
  readonly #byTicket = new HighTurnoverMap<string, Feedback>();
  readonly #log: Logger;

  constructor(log: Logger) {
    this.#log = log;
  }

  get size(): number {
    return this.#byTicket.size;
  }

  /** The promises that await a job which another app may have enqueued. */
  get externalJobs(): Array<{ ticket: string; id: string }> {
    return this.#byTicket
      .entries()
      .flatMap(([ticket, { externalJobId: id, reject }]) => (id && reject ? { ticket, id } : []));
  }

  /** Each feedback with its ticket, oldest first. */
  entries(): Array<[string, Feedback]> {
    return this.#byTicket.entries();
  }

  noteAccepted(ticket: string, jobId: string): void {
    const feedback = this.#byTicket.get(ticket);
    if (feedback) feedback.acceptedJobId = jobId;
  }

  expect(ticket: string, feedback: Feedback): void {
    this.#byTicket.set(ticket, feedback);
  }

  /** Drops the feedback. If there is an error, its promise rejects with that. */
  forget(ticket: string, error?: unknown): void {
    const feedback = this.#byTicket.get(ticket);
    this.#byTicket.delete(ticket);
    if (error) feedback?.reject?.(error);
    feedback?.done?.();
  }

  forgetAll(createError: () => Error): void {
    for (const [ticket, { reject }] of this.#byTicket.entries()) this.forget(ticket, reject && createError());
  }

  deliver(notice: Notice): void {
    const feedback = this.#byTicket.get(notice.ticket);
    if (!feedback) return;
    if (feedback.context) feedback.context.runInAsyncScope(() => this.#deliverTo(feedback, notice));
    else this.#deliverTo(feedback, notice);
  }

  #deliverTo(feedback: Feedback, notice: Notice): void {
    if (notice.state === 'running') return this.#reportProgress(feedback, notice);
    const wantsMoreOutcomes = notice.again && !feedback.resolve;
    if (wantsMoreOutcomes) {
      if (feedback.seenStamps?.has(notice.stamp)) return;
      rememberStamp(feedback, notice.stamp);
    } else {
      this.#byTicket.delete(notice.ticket);
      feedback.done?.();
    }
    if (feedback.resolve) settlePromise(feedback, notice);
    else this.#reportOutcome(feedback, notice);
  }

  #reportProgress(feedback: Feedback, { stamp, value }: Notice): void {
    if (stamp <= (feedback.lastProgressStamp ?? 0)) return;
    feedback.lastProgressStamp = stamp;
    guarded(this.#log, 'a progress feedback', () => feedback.onProgress?.(decodeOrUndefined(value)));
  }

  #reportOutcome({ onSuccess, onError }: Feedback, notice: Notice): void {
    const args = decodeOrUndefined(notice.args);
    if (notice.state === 'completed' || notice.graceful) {
      guarded(this.#log, 'a success feedback', () =>
        onSuccess?.(args as never, decodeOrUndefined(notice.value) as never),
      );
    } else {
      const error = errorOf(notice);
      guarded(this.#log, 'an error feedback', () => onError?.({ ...(isRecord(args) && args), error } as never, error));
    }
  }
}

function rememberStamp(feedback: Feedback, stamp: number): void {
  feedback.seenStamps ??= new Set();
  feedback.seenStamps.add(stamp);
  if (feedback.seenStamps.size <= MAX_SEEN_STAMPS) return;
  const [oldest] = feedback.seenStamps;
  feedback.seenStamps.delete(oldest!);
}

/** The promise also rejects if the result cannot be decoded. */
function settlePromise(feedback: Feedback, notice: Notice): void {
  try {
    if (notice.state !== 'completed') throw errorOf(notice);
    feedback.resolve!(decodeResult(notice.value));
  } catch (error) {
    feedback.reject!(error);
  }
}

function errorOf({ error = '' }: Notice): Error {
  return decodeError(error);
}
