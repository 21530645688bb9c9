// Hands the outcomes of an attempt's steps to the job in the order in which they finished, one in each turn of the event
// loop. Stored steps and new ones pass through alike, so a replay takes the path that the first run took.
import { setImmediate } from 'node:timers';
import { realTime, type StepRecord } from '../../core/index.ts';

/** A replayed step waits for one that ran beside it for as long as it took itself, within these bounds. */
const MIN_PATIENCE = 100;
const MAX_PATIENCE = 5000;

interface Turn {
  order: number;
  /** Undefined for a step that ran in this attempt. */
  replayed: StepRecord | undefined;
  resolve: () => void;
}

export class StepOrder {
  /** Called when the last outcome that was queued has been handed over. */
  onIdle: (() => void) | undefined;
  /** The last to finish comes first. */
  readonly #turns: Turn[] = [];
  /** The stored steps that the replay should reach, the last to start first. */
  #expected: StepRecord[];
  readonly #reached = new Set<string>();
  #count = 0;
  /** How long the steps that have been replayed took when they ran. */
  #timeSkipped = 0;
  #isScheduled = false;
  #cancelPatience: (() => void) | undefined;

  constructor(records: ReadonlyMap<string, StepRecord>, isReplayed = isCompleted) {
    const stored = [...records.values()];
    for (const { startOrder = 0, finishOrder = 0 } of stored)
      this.#count = Math.max(this.#count, startOrder, finishOrder);
    this.#expected = stored
      .filter((step) => isReplayed(step) && step.startOrder !== undefined)
      .filter((step) => !isInsideReplayed(step, records, isReplayed))
      .toSorted((a, b) => b.startOrder! - a.startOrder!);
  }

  /** No outcome is waiting to be handed over. */
  get isIdle(): boolean {
    return this.#turns.length === 0;
  }

  /** How far the replay may have got ahead of a branch that is not made of steps. */
  get patience(): number {
    return Math.min(this.#timeSkipped + MIN_PATIENCE, MAX_PATIENCE);
  }

  /** The number for a start or a finish that happens now. */
  next(): number {
    return ++this.#count;
  }

  /** Resolves when the job may have the value of a step that an earlier attempt completed. */
  replay(step: StepRecord): Promise<void> {
    this.#reached.add(step.label);
    if (!step.wait) this.#timeSkipped += (step.finishedAt ?? step.startedAt) - step.startedAt;
    // Records with no order are older than any that have one, and go by the clock.
    return this.#queue(step.finishOrder ?? (step.finishedAt ?? 0) - Number.MAX_SAFE_INTEGER, step);
  }

  /** Resolves when the job may have the outcome of a step that has just finished. */
  turn(finishOrder: number): Promise<void> {
    return this.#queue(finishOrder, undefined);
  }

  #queue(order: number, replayed: StepRecord | undefined): Promise<void> {
    let low = 0;
    let high = this.#turns.length;
    while (low < high) {
      const middle = (low + high) >> 1;
      if (this.#turns[middle]!.order > order) low = middle + 1;
      else high = middle;
    }
    this.#schedule();
    return new Promise((resolve) => this.#turns.splice(low, 0, { order, replayed, resolve }));
  }

  #schedule(): void {
    if (this.#isScheduled) return;
    this.#isScheduled = true;
    setImmediate(() => {
      this.#isScheduled = false;
      this.#releaseOne();
    });
  }

  #releaseOne(): void {
    const { replayed } = this.#turns.at(-1) ?? {};
    let index = this.#turns.length - 1;
    if (replayed && this.#awaitsSibling(replayed)) {
      this.#startPatience(replayed);
      // The way to the sibling may lead through a step that threw, and has now run again.
      index = this.#turns.findLastIndex((turn) => !turn.replayed);
    } else {
      this.#cancelPatience?.();
      this.#cancelPatience = undefined;
    }
    if (index < 0) return;
    this.#turns.splice(index, 1)[0]!.resolve();
    if (this.#turns.length > 0) this.#schedule();
    else this.onIdle?.();
  }

  /** Whether a step that ran beside this one has yet to be reached, as when its branch first awaits a timer. */
  #awaitsSibling({ startOrder = 0, finishOrder = 0 }: StepRecord): boolean {
    for (;;) {
      const other = this.#expected.at(-1);
      if (!other || other.startOrder! > finishOrder) return false;
      if (!this.#reached.has(other.label) && other.finishOrder! > startOrder) return true;
      this.#expected.pop();
    }
  }

  /** If the sibling does not come, the job's code has changed, and no step waits for another from then on. */
  #startPatience({ startedAt, finishedAt = startedAt }: StepRecord): void {
    this.#cancelPatience ??= realTime.after(Math.min(finishedAt - startedAt + MIN_PATIENCE, MAX_PATIENCE), () => {
      this.#expected = [];
      this.#schedule();
    });
  }
}

function isCompleted(step: StepRecord): boolean {
  return step.state === 'completed';
}

/** A replay skips the step's function, and so never reaches the steps inside it. */
function isInsideReplayed(
  { label }: StepRecord,
  records: ReadonlyMap<string, StepRecord>,
  isReplayed: (step: StepRecord) => boolean,
): boolean {
  for (let end = label.indexOf(' > '); end >= 0; end = label.indexOf(' > ', end + 1)) {
    const outer = records.get(label.slice(0, end));
    if (outer && isReplayed(outer)) return true;
  }
  return false;
}
