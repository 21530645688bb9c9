// `ctx.sleep` and `ctx.waitFor`. A wait is a step with no function: it is stored as `running` when it is first reached,
// and as `completed` with what it gave. Whenever the handler has come to rest, `#review` does the next thing:
//
//   it ends the wait whose message or time came first, or else reads the messages that may have come, or else
//   it watches the clock, if a step is running, or else has the job set aside
import { setImmediate } from 'node:timers';
import { types } from 'node:util';
import {
  check,
  decode,
  duration,
  JobReactorError,
  realTime,
  show,
  type StepRecord,
  time,
  withRequestedOutcome,
} from '../../core/index.ts';
import type { AttemptState, ContextHost } from './host.ts';
import { Inbox } from './inbox.ts';
import { never, type Steps } from './steps.ts';

/** Each wake reads and replays all that came before it, so a job that waits without end would grind to a halt. */
const MAX_WAITS = 10_000;
const LOOKS_LIKE_TIME = /^\s*\d{4}-\d\d-/;
const checkWaitOptions = check.shape({ timeout: duration });

interface OpenWait {
  record: StepRecord;
  /** The label of the messages that it takes. Undefined for a sleep. */
  label: string | undefined;
  /** `runNow` has cut this sleep short. */
  isWoken: boolean;
  resolve(value: unknown): void;
  reject(error: unknown): void;
}

/** How a wait can end: by a message, or else by its time. */
interface WaitEnd {
  wait: OpenWait;
  at: number;
  message?: StepRecord;
}

/** The waits of one run. */
export class Waits {
  readonly #host: ContextHost;
  readonly #state: AttemptState;
  readonly #steps: Steps;
  readonly #inbox: Inbox;
  /** The latest comes last. */
  #open: OpenWait[] = [];
  /** The labels of the waits that an earlier run left open, and that this one has yet to reach. */
  readonly #unreached = new Set<string>();
  #count = 0;
  /** The `finishOrder` of the last wait that ended. */
  #lastFinish = 0;
  #mayHaveNewMessages = false;
  #isReviewDue = false;
  /** It is reading messages, or handing a wait's value to the handler. */
  #isBusy = false;
  #cancelTimer: (() => void) | undefined;
  #cancelPatience: (() => void) | undefined;

  constructor(host: ContextHost, state: AttemptState, steps: Steps) {
    const { steps: stored = [], messages = [], readAt = 0, messagesSent = 0 } = host.facts;
    this.#host = host;
    this.#state = state;
    this.#steps = steps;
    this.#inbox = new Inbox({ messages, readAt }, messagesSent);
    for (const record of stored) {
      if (record.wait) this.#count++;
      if (record.wait && record.state === 'running') this.#unreached.add(record.label);
    }
    steps.order.onIdle = () => this.#requestReview();
    host.onMessage(() => {
      this.#mayHaveNewMessages = true;
      this.#requestReview();
    });
  }

  async sleep(label: unknown, when: unknown): Promise<void> {
    const name = check.key(label, 'the label of a sleep');
    const isTime = types.isDate(when) || (typeof when === 'string' && LOOKS_LIKE_TIME.test(when));
    const until = isTime ? time(when, `sleep(${name})`) : this.#host.now() + duration(when, `sleep(${name})`);
    await this.#wait('sleep', name, until);
  }

  async waitFor(label: unknown, options: unknown = {}): Promise<unknown> {
    const name = check.key(label, 'the label of a waitFor');
    const { timeout } = checkWaitOptions(options, `waitFor(${name})`);
    return this.#wait('message', name, timeout === undefined ? undefined : this.#host.now() + timeout);
  }

  /** The code that opened the waits has returned or thrown. Their promises stay unsettled. */
  drop(): void {
    this.#open = [];
    this.#cancelTimer?.();
    this.#cancelPatience?.();
    this.#cancelPatience = undefined;
  }

  async #wait(kind: 'sleep' | 'message', name: string, until: number | undefined): Promise<unknown> {
    const steps = this.#steps;
    if (steps.isStopped) return never();
    this.#checkMayWait(name);
    const label = steps.labelFor(name);
    const earlier = steps.records.get(label);
    this.#unreached.delete(label);
    if (earlier?.state === 'completed') {
      await steps.order.replay(earlier);
      this.#lastFinish = Math.max(this.#lastFinish, earlier.finishOrder ?? 0);
      return decode(earlier.value);
    }

    this.#host.throwIfAborted();
    const record = earlier?.wait === kind ? earlier : this.#begin(kind, label, until);
    const isWoken = record === earlier && kind === 'sleep' && record.until! <= (this.#host.facts.sleptUntil ?? -1);
    this.#requestReview();
    return new Promise((resolve, reject) => {
      this.#open.push({ record, label: kind === 'message' ? name : undefined, isWoken, resolve, reject });
    });
  }

  #checkMayWait(name: string): void {
    const step = this.#steps.current;
    const problem = step
      ? `it is inside the step ${show(step.label)}, which must run in one piece; wait between steps`
      : this.#host.whyCannotWait();
    if (problem !== undefined) throw refusal(`the wait ${show(name)} is refused: ${problem}`);
  }

  #begin(kind: 'sleep' | 'message', label: string, until: number | undefined): StepRecord {
    if (this.#count >= MAX_WAITS)
      throw refusal(`a job may wait ${MAX_WAITS} times, and ${show(label)} is one more; go on in a new job`);
    this.#count++;
    const record = this.#steps.begin(label);
    record.wait = kind;
    record.until = until;
    this.#host.reportWait(record);
    return record;
  }

  /** The review comes in a later turn of the event loop, by when the handler has done all that it can do at once. */
  #requestReview(): void {
    if (this.#isReviewDue) return;
    this.#isReviewDue = true;
    setImmediate(() => {
      this.#isReviewDue = false;
      this.#review();
    });
  }

  #review(): void {
    this.#cancelTimer?.();
    if (this.#open.length === 0 || this.#isBusy || !this.#steps.order.isIdle) return;
    try {
      this.#host.throwIfAborted();
    } catch (reason) {
      return this.#fail(reason);
    }
    if (this.#unreached.size > 0) return this.#awaitUnreached();
    this.#cancelPatience?.();

    const waits = this.#steps.busy ? this.#open.filter((wait) => !this.#mayHaveLost(wait)) : this.#open;
    const now = this.#host.now();
    const end = this.#firstEnd(waits, now);
    const until = waits.reduce((first, { record }) => Math.min(first, record.until ?? Infinity), Infinity);
    const labels = [...new Set(waits.flatMap(({ label }) => label ?? []))];
    if (end) {
      void this.#finish(end);
    } else if (labels.length > 0 && (this.#mayHaveNewMessages || until <= now)) {
      void this.#readMessages();
    } else if (!this.#steps.busy) {
      this.drop();
      const { seen } = this.#inbox;
      const { attemptStart } = this.#steps;
      this.#state.wait = { until: until < Infinity ? until : undefined, labels, seen, attemptStart };
      this.#host.setAside();
    } else if (until < Infinity) {
      this.#cancelTimer = this.#host.after(until - now, () => this.#requestReview());
    }
  }

  /**
   * A replayed step returns at once, so a branch that first awaits a timer may lag behind. If the job were set aside
   * now, that branch's wait would not wake it. A wait that does not come is in code that has changed.
   */
  #awaitUnreached(): void {
    this.#cancelPatience ??= realTime.after(this.#steps.order.patience, () => {
      this.#unreached.clear();
      this.#requestReview();
    });
  }

  /**
   * A `waitFor` that another wait has outrun may have lost a race. It takes no message while steps are running, since
   * the handler may be on its way to a new wait with that label.
   */
  #mayHaveLost({ label, record }: OpenWait): boolean {
    return label !== undefined && record.startOrder! < this.#lastFinish;
  }

  /** A time counts only once every message before it is known, so a timeout and a message never both win. */
  #firstEnd(waits: OpenWait[], now: number): WaitEnd | undefined {
    const { completeUntil } = this.#inbox;
    const passed = waits.some(({ label }) => label !== undefined) ? completeUntil : Math.max(now, completeUntil);
    let first: WaitEnd | undefined;
    for (const wait of waits) {
      const { until = Infinity } = wait.record;
      const oldest = wait.label === undefined ? undefined : this.#inbox.oldest(wait.label);
      const message = oldest && oldest.startedAt <= until ? oldest : undefined;
      if (!message && until > passed && !wait.isWoken) continue;
      const end = { wait, at: message?.startedAt ?? until, message };
      if (!first || comesBefore(end, first)) first = end;
    }
    return first;
  }

  /** The handler need not wait for the record to be stored, since all its later reports follow that one. */
  async #finish({ wait, message }: WaitEnd): Promise<void> {
    const finishOrder = this.#steps.order.next();
    const finishedAt = this.#host.now();
    this.#lastFinish = finishOrder;
    this.#open.splice(this.#open.indexOf(wait), 1);
    if (message) this.#inbox.removeOldest(wait.label!);
    const value = message?.value;
    this.#host.reportWait({ ...wait.record, state: 'completed', finishedAt, finishOrder, value }, message?.label);
    this.#isBusy = true;
    await this.#steps.turn(finishOrder);
    this.#isBusy = false;
    try {
      wait.resolve(decode(value));
    } catch (error) {
      wait.reject(error);
    }
  }

  async #readMessages(): Promise<void> {
    this.#isBusy = true;
    this.#mayHaveNewMessages = false;
    try {
      this.#inbox.add(await this.#host.readMessages());
    } catch (error) {
      this.#fail(error);
    }
    this.#isBusy = false;
    this.#requestReview();
  }

  #fail(error: unknown): void {
    for (const wait of this.#open) wait.reject(error);
    this.drop();
  }
}

/** `later` is of a wait that opened after that of `earlier`. It wins if both are for the same message. */
function comesBefore(later: WaitEnd, earlier: WaitEnd): boolean {
  if (later.message && earlier.message) return later.message.index <= earlier.message.index;
  return later.at < earlier.at || (later.at === earlier.at && later.message !== undefined);
}

/** Fatal, because a retry would be refused in the same way. */
function refusal(message: string): Error {
  return withRequestedOutcome(new JobReactorError('UNSUPPORTED', message), { type: 'fatal' });
}
