import { Alarm, Condition, isKeyed, oncePerTick, realTime } from '../../core/index.ts';
import type { PendingEnqueue } from './pending-enqueue.ts';

export interface EnqueueRouter {
  /** Orders in one line never overtake each other. */
  lineOf(enqueue: PendingEnqueue): string;
  /** Before a tick's orders, with their number. */
  begin(count: number): void;
  /** False if there is no room for it yet. */
  place(enqueue: PendingEnqueue): boolean;
  /** Sends what was placed. */
  end(): void;
  /** Those that were placed and have no receipt yet. */
  inFlight(): Iterable<PendingEnqueue>;
}

interface Line {
  enqueues: PendingEnqueue[];
  next: number;
}

/** Twins must keep their order, and go at once whatever their priority. */
const rank = ({ job }: PendingEnqueue): number => (isKeyed(job.spec) ? -(2 ** 32) : job.spec.priority);

/** Gathers the orders of a tick, keeps those that find no room, and fails those that take too long. */
export class EnqueueBuffer {
  readonly changed = new Condition();
  /** Routes at the end of this tick, because there are orders or there may be room. */
  readonly requestFlush = oncePerTick(() => this.#flush());
  readonly #timeout: number;
  readonly #late: (enqueue: PendingEnqueue, sent: boolean) => Error;
  readonly #lines = new Map<string, Line>();
  readonly #deadlines = new Alarm(realTime, () => this.#expire());
  #router: EnqueueRouter | undefined;
  #fresh: PendingEnqueue[] = [];
  #waiting = 0;

  constructor(timeout: number, late: (enqueue: PendingEnqueue, sent: boolean) => Error) {
    this.#timeout = timeout;
    this.#late = late;
  }

  get empty(): boolean {
    return this.#fresh.length + this.#waiting === 0;
  }

  open(router: EnqueueRouter): void {
    this.#router = router;
    this.requestFlush();
  }

  add(enqueue: PendingEnqueue): void {
    if (this.#fresh.push(enqueue) === 1) this.requestFlush();
  }

  /** Places it now, or lets it wait for room. */
  offer(enqueue: PendingEnqueue): void {
    const router = this.#router!;
    const line = this.#waiting > 0 ? this.#lines.get(router.lineOf(enqueue)) : undefined;
    if (line) line.enqueues.push(enqueue);
    else if (router.place(enqueue)) return;
    else this.#lines.set(router.lineOf(enqueue), { enqueues: [enqueue], next: 0 });
    this.#waiting++;
  }

  /** All that is neither stored nor in the backlog. */
  *pending(): Generator<PendingEnqueue> {
    yield* this.#fresh;
    for (const { enqueues, next } of this.#lines.values()) yield* enqueues.slice(next);
    yield* this.#router?.inFlight() ?? [];
  }

  /** Fails whoever still waits, and returns the orders that had been accepted and have no receipt. */
  close(reason: (enqueue: PendingEnqueue) => Error): PendingEnqueue[] {
    const pending = [...this.pending()];
    for (const enqueue of pending) if (enqueue.open) enqueue.fail(reason(enqueue));
    this.#router = undefined;
    this.#fresh = [];
    this.#lines.clear();
    this.#waiting = 0;
    this.#deadlines.clear();
    return pending.filter((enqueue) => !enqueue.abandoned);
  }

  #flush(): void {
    const router = this.#router;
    if (!router) return;
    const fresh = this.#fresh;
    this.#fresh = [];
    router.begin(fresh.length + this.#waiting);
    for (const [name, line] of this.#lines) this.#serve(router, name, line);
    if (fresh.length > 0) {
      const deadline = realTime.now() + this.#timeout;
      const { priority } = fresh[0]!.job.spec;
      if (fresh.some(({ job }) => job.spec.priority !== priority)) fresh.sort((a, b) => rank(a) - rank(b));
      for (const enqueue of fresh) {
        enqueue.deadline = deadline;
        this.offer(enqueue);
      }
      this.#deadlines.by(deadline);
    }
    router.end();
    this.changed.changed();
  }

  #serve(router: EnqueueRouter, name: string, line: Line): void {
    const { enqueues } = line;
    for (; line.next < enqueues.length; line.next++, this.#waiting--) {
      const enqueue = enqueues[line.next]!;
      if (!enqueue.abandoned && !router.place(enqueue)) break;
    }
    if (line.next === enqueues.length) this.#lines.delete(name);
    else if (line.next > enqueues.length / 2) this.#lines.set(name, { enqueues: enqueues.slice(line.next), next: 0 });
  }

  #expire(): void {
    const now = realTime.now();
    let next = Infinity;
    const check = (enqueue: PendingEnqueue, sent: boolean): void => {
      if (!enqueue.open) return;
      if (enqueue.deadline <= now) enqueue.fail(this.#late(enqueue, sent));
      else next = Math.min(next, enqueue.deadline);
    };
    for (const enqueue of this.#router!.inFlight()) check(enqueue, true);
    for (const [name, line] of this.#lines) {
      const waiting = line.enqueues.slice(line.next);
      for (const enqueue of waiting) check(enqueue, false);
      const enqueues = waiting.filter((enqueue) => !enqueue.abandoned);
      this.#waiting -= waiting.length - enqueues.length;
      this.#lines.set(name, { enqueues, next: 0 });
    }
    // Each look goes through all that is pending, so they are spaced out.
    this.#deadlines.by(Math.max(next, now + Math.min(this.#timeout / 10, 100)));
    this.requestFlush();
  }
}
