// The first stop of every enqueue. The enqueues of one turn of the event loop are gathered here, and at the end of that
// turn one flush hands them all to the router. Those that find no room wait here until they do, or until they time out.
import { Alarm, Condition, isKeyed, oncePerTurn, realTime } from '../../core/index.ts';
import type { PendingEnqueue } from './pending-enqueue.ts';

/** What the buffer asks of `routing/router.ts`. A flush calls the first five methods in this order. */
export interface EnqueueRouter {
  /** `count` is how many enqueues the buffer is about to place. */
  beginFlush(count: number): void;
  /** Jobs that were accepted earlier and need a new place. They go ahead of new ones. */
  takeRerouted(): readonly PendingEnqueue[];
  /** Fills the nodes' free slots from the backlog, so that no new job overtakes one that waits there. */
  serveBacklog(): void;
  /** Gives the enqueue to a sender or to the backlog. False if there is no room for it yet. */
  place(enqueue: PendingEnqueue): boolean;
  /** Sends what was placed. */
  endFlush(): void;
  /** The name of the line in which the enqueue waits if there is no room for it. */
  lineOf(enqueue: PendingEnqueue): string;
  /** The enqueues that have left the buffer, and are neither stored nor in the backlog. */
  inFlight(): Iterable<PendingEnqueue>;
}

export interface EnqueueBufferOptions {
  router: EnqueueRouter;
  timeout: number;
  timeoutError: (enqueue: PendingEnqueue, wasSent: boolean) => Error;
}

/** Enqueues that wait for room. None overtakes another in its line, and a blocked line does not block the others. */
interface Line {
  enqueues: PendingEnqueue[];
  /** The index of the first that still waits. */
  next: number;
}

export class EnqueueBuffer {
  /** For waiting on a condition that a flush may bring about. */
  readonly flushed = new Condition();
  /** Has the buffer flushed at the end of this turn of the event loop, because there may be work or room. */
  readonly requestFlush = oncePerTurn(() => this.#flush());
  readonly #options: EnqueueBufferOptions;
  readonly #router: EnqueueRouter;
  readonly #lines = new Map<string, Line>();
  readonly #deadlineAlarm = new Alarm(realTime, () => this.#failOverdue());
  /** Added since the last flush. */
  #added: PendingEnqueue[] = [];
  /** How many wait in all the lines. */
  #waiting = 0;
  #closed = false;

  constructor(options: EnqueueBufferOptions) {
    this.#options = options;
    this.#router = options.router;
  }

  get empty(): boolean {
    return this.#added.length + this.#waiting === 0;
  }

  add(enqueue: PendingEnqueue): void {
    this.#added.push(enqueue);
    if (this.#added.length === 1) this.requestFlush();
  }

  /** Every enqueue that is neither stored nor in the backlog. */
  *pending(): Generator<PendingEnqueue> {
    yield* this.#added;
    for (const { enqueues, next } of this.#lines.values()) yield* enqueues.slice(next);
    yield* this.#router.inFlight();
  }

  /** Fails every caller that still waits. Returns the enqueues that were accepted and are not known to be stored. */
  close(errorFor: (enqueue: PendingEnqueue) => Error): PendingEnqueue[] {
    const pending = [...this.pending()];
    for (const enqueue of pending) if (enqueue.callerWaits) enqueue.fail(errorFor(enqueue));
    this.#closed = true;
    this.#added = [];
    this.#lines.clear();
    this.#waiting = 0;
    this.#deadlineAlarm.clear();
    return pending.filter((enqueue) => !enqueue.abandoned);
  }

  #flush(): void {
    if (this.#closed) return;
    const router = this.#router;
    const added = this.#added;
    this.#added = [];
    router.beginFlush(added.length + this.#waiting);
    for (const enqueue of router.takeRerouted()) this.#placeOrWait(enqueue);
    router.serveBacklog();
    for (const [name, line] of this.#lines) this.#placeWaiting(name, line);
    if (added.length > 0) this.#placeAdded(added);
    router.endFlush();
    this.flushed.changed();
  }

  #placeWaiting(name: string, line: Line): void {
    const { enqueues } = line;
    while (line.next < enqueues.length) {
      const enqueue = enqueues[line.next]!;
      if (!enqueue.abandoned && !this.#router.place(enqueue)) break;
      line.next++;
      this.#waiting--;
    }
    if (line.next === enqueues.length) this.#lines.delete(name);
    else if (line.next > enqueues.length / 2) this.#lines.set(name, { enqueues: enqueues.slice(line.next), next: 0 });
  }

  #placeAdded(added: PendingEnqueue[]): void {
    const deadline = realTime.now() + this.#options.timeout;
    const { priority } = added[0]!.job.spec;
    if (added.some(({ job }) => job.spec.priority !== priority)) added.sort((a, b) => rankOf(a) - rankOf(b));
    for (const enqueue of added) {
      enqueue.deadline = deadline;
      this.#placeOrWait(enqueue);
    }
    this.#deadlineAlarm.by(deadline);
  }

  #placeOrWait(enqueue: PendingEnqueue): void {
    const router = this.#router;
    const line = this.#waiting > 0 ? this.#lines.get(router.lineOf(enqueue)) : undefined;
    if (!line && router.place(enqueue)) return;
    if (line) line.enqueues.push(enqueue);
    else this.#lines.set(router.lineOf(enqueue), { enqueues: [enqueue], next: 0 });
    this.#waiting++;
  }

  #failOverdue(): void {
    const { timeout, timeoutError } = this.#options;
    const now = realTime.now();
    let nextDeadline = Infinity;
    const check = (enqueue: PendingEnqueue, wasSent: boolean): void => {
      if (!enqueue.callerWaits) return;
      if (enqueue.deadline <= now) enqueue.fail(timeoutError(enqueue, wasSent));
      else nextDeadline = Math.min(nextDeadline, enqueue.deadline);
    };
    for (const enqueue of this.#router.inFlight()) check(enqueue, true);
    for (const [name, line] of this.#lines) {
      const waiting = line.enqueues.slice(line.next);
      for (const enqueue of waiting) check(enqueue, false);
      const enqueues = waiting.filter((enqueue) => !enqueue.abandoned);
      this.#waiting -= waiting.length - enqueues.length;
      this.#lines.set(name, { enqueues, next: 0 });
    }
    // This method visits every pending enqueue, so it must not run once for each deadline.
    const minPause = Math.min(timeout / 10, 100);
    this.#deadlineAlarm.by(Math.max(nextDeadline, now + minPause));
    this.requestFlush();
  }
}

/**
 * New enqueues are placed by priority, except that jobs with an id or a key all rank first and alike. Of two such jobs
 * the later is the duplicate, so they must stay in the order in which they were enqueued.
 */
function rankOf({ job: { spec } }: PendingEnqueue): number {
  return isKeyed(spec) ? -(2 ** 32) : spec.priority;
}
