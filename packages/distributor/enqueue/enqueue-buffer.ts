import { Alarm, Condition, isKeyed, oncePerTick, realTime } from '../../core/index.ts';
import type { Order } from './pending-enqueue.ts';

export interface Router {
  /** Orders in one line never overtake each other. */
  lineOf(order: Order): string;
  /** Before a tick's orders, with their number. */
  begin(count: number): void;
  /** False if there is no room for it yet. */
  place(order: Order): boolean;
  /** Sends what was placed. */
  end(): void;
  /** Those that were placed and have no receipt yet. */
  underWay(): Iterable<Order>;
}

interface Line {
  orders: Order[];
  next: number;
}

/** Twins must keep their order, and go at once whatever their priority. */
const rank = ({ job }: Order): number => (isKeyed(job.spec) ? -(2 ** 32) : job.spec.priority);

/** Gathers the orders of a tick, keeps those that find no room, and fails those that take too long. */
export class Outbox {
  readonly changed = new Condition();
  /** Routes at the end of this tick, because there are orders or there may be room. */
  readonly kick = oncePerTick(() => this.#flush());
  readonly #timeout: number;
  readonly #late: (order: Order, sent: boolean) => Error;
  readonly #lines = new Map<string, Line>();
  readonly #deadlines = new Alarm(realTime, () => this.#expire());
  #router: Router | undefined;
  #fresh: Order[] = [];
  #waiting = 0;

  constructor(timeout: number, late: (order: Order, sent: boolean) => Error) {
    this.#timeout = timeout;
    this.#late = late;
  }

  get empty(): boolean {
    return this.#fresh.length + this.#waiting === 0;
  }

  open(router: Router): void {
    this.#router = router;
    this.kick();
  }

  add(order: Order): void {
    if (this.#fresh.push(order) === 1) this.kick();
  }

  /** Places it now, or lets it wait for room. */
  offer(order: Order): void {
    const router = this.#router!;
    const line = this.#waiting > 0 ? this.#lines.get(router.lineOf(order)) : undefined;
    if (line) line.orders.push(order);
    else if (router.place(order)) return;
    else this.#lines.set(router.lineOf(order), { orders: [order], next: 0 });
    this.#waiting++;
  }

  /** All that is neither stored nor in the backlog. */
  *pending(): Generator<Order> {
    yield* this.#fresh;
    for (const { orders, next } of this.#lines.values()) yield* orders.slice(next);
    yield* this.#router?.underWay() ?? [];
  }

  /** Fails whoever still waits, and returns the orders that had been accepted and have no receipt. */
  close(reason: (order: Order) => Error): Order[] {
    const pending = [...this.pending()];
    for (const order of pending) if (order.open) order.fail(reason(order));
    this.#router = undefined;
    this.#fresh = [];
    this.#lines.clear();
    this.#waiting = 0;
    this.#deadlines.clear();
    return pending.filter((order) => !order.abandoned);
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
      for (const order of fresh) {
        order.deadline = deadline;
        this.offer(order);
      }
      this.#deadlines.by(deadline);
    }
    router.end();
    this.changed.changed();
  }

  #serve(router: Router, name: string, line: Line): void {
    const { orders } = line;
    for (; line.next < orders.length; line.next++, this.#waiting--) {
      const order = orders[line.next]!;
      if (!order.abandoned && !router.place(order)) break;
    }
    if (line.next === orders.length) this.#lines.delete(name);
    else if (line.next > orders.length / 2) this.#lines.set(name, { orders: orders.slice(line.next), next: 0 });
  }

  #expire(): void {
    const now = realTime.now();
    let next = Infinity;
    const check = (order: Order, sent: boolean): void => {
      if (!order.open) return;
      if (order.deadline <= now) order.fail(this.#late(order, sent));
      else next = Math.min(next, order.deadline);
    };
    for (const order of this.#router!.underWay()) check(order, true);
    for (const [name, line] of this.#lines) {
      const waiting = line.orders.slice(line.next);
      for (const order of waiting) check(order, false);
      const orders = waiting.filter((order) => !order.abandoned);
      this.#waiting -= waiting.length - orders.length;
      this.#lines.set(name, { orders, next: 0 });
    }
    // Each look goes through all that is pending, so they are spaced out.
    this.#deadlines.by(Math.max(next, now + Math.min(this.#timeout / 10, 100)));
    this.kick();
  }
}
