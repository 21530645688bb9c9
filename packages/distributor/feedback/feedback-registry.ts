import {
  ChurnMap,
  decodeError,
  decodeOrUndefined,
  decodeResult,
  guarded,
  isRecord,
  type Logger,
  type Notice,
} from '../../core/index.ts';

const MAX_SEEN = 1000;

/** Who in this process awaits a job. */
export interface Feedback {
  onSuccess?: (args: never, result: never) => unknown;
  onError?: (args: never, error: Error) => unknown;
  onProgress?: (value: unknown) => unknown;
  /** Of `call` and `result`, which want one outcome even of a recurring job. */
  resolve?: (result: unknown) => void;
  reject?: (error: unknown) => void;
  /** Nothing more will be heard. */
  done?: () => void;
  /** The id of its job, if another app may be the one that keeps that job. */
  borrowed?: string;
  /** A notice can come by several paths, and again until it is acknowledged. */
  lastProgress?: number;
  seen?: Set<number>;
}

/** Turns notices into feedbacks, once each. */
export class FeedbackRegistry {
  readonly #byTicket = new ChurnMap<string, Feedback>();
  readonly #log: Logger;

  constructor(log: Logger) {
    this.#log = log;
  }

  get size(): number {
    return this.#byTicket.size;
  }

  /** Calls that await a job which nobody here would send elsewhere. */
  get borrowed(): Array<[ticket: string, id: string]> {
    return this.#byTicket
      .entries()
      .flatMap(([ticket, { borrowed, reject }]) => (borrowed && reject ? [[ticket, borrowed]] : []));
  }

  expect(ticket: string, feedback: Feedback): void {
    this.#byTicket.set(ticket, feedback);
  }

  /** With an error, whoever awaits it rejects. */
  forget(ticket: string, error?: unknown): void {
    const feedback = this.#byTicket.get(ticket);
    this.#byTicket.delete(ticket);
    if (error) feedback?.reject?.(error);
    feedback?.done?.();
  }

  forgetAll(error: () => Error): void {
    for (const [ticket, { reject }] of this.#byTicket.entries()) this.forget(ticket, reject && error());
  }

  hear(notice: Notice): void {
    const feedback = this.#byTicket.get(notice.ticket);
    if (!feedback) return;
    if (notice.state === 'running') return this.#progress(feedback, notice);
    if (!notice.again || feedback.resolve) {
      this.#byTicket.delete(notice.ticket);
      feedback.done?.();
    } else if (!isNew((feedback.seen ??= new Set()), notice.stamp)) return;
    if (feedback.resolve) settle(feedback, notice);
    else this.#tell(feedback, notice);
  }

  #progress(feedback: Feedback, { stamp, value }: Notice): void {
    if (stamp <= (feedback.lastProgress ?? 0)) return;
    feedback.lastProgress = stamp;
    guarded(this.#log, 'a progress feedback', () => feedback.onProgress?.(decodeOrUndefined(value)));
  }

  #tell({ onSuccess, onError }: Feedback, notice: Notice): void {
    const args = decodeOrUndefined(notice.args);
    if (notice.state === 'completed' || notice.graceful)
      return guarded(this.#log, 'a success feedback', () =>
        onSuccess?.(args as never, decodeOrUndefined(notice.value) as never),
      );
    const error = errorOf(notice);
    guarded(this.#log, 'an error feedback', () => onError?.({ ...(isRecord(args) && args), error } as never, error));
  }
}

function isNew(seen: Set<number>, stamp: number): boolean {
  if (seen.has(stamp)) return false;
  if (seen.add(stamp).size > MAX_SEEN) seen.delete(seen.values().next().value!);
  return true;
}

function errorOf({ error = '' }: Notice): Error {
  return decodeError(error);
}

function settle(feedback: Feedback, notice: Notice): void {
  try {
    if (notice.state !== 'completed') throw errorOf(notice);
    feedback.resolve!(decodeResult(notice.value));
  } catch (error) {
    feedback.reject!(error);
  }
}
