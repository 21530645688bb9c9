// `ctx.step`: runs a piece of a job and stores its value, so that later attempts get the value and skip the work.
import { AsyncLocalStorage } from 'node:async_hooks';
import {
  check,
  Condition,
  decode,
  decodeError,
  encode,
  encodeError,
  type NewJob,
  type Payload,
  type StepRecord,
  summarize,
  toError,
  requestedOutcomeOf,
  withRequestedOutcome,
} from '../../core/index.ts';
import type { AttemptState, ContextHost } from './host.ts';
import { StepOrder } from './step-order.ts';

/** A step whose function has been called. */
interface OpenStep {
  owner: Steps;
  label: string;
  spawns: NewJob[];
  /** How often each name has been used for a step directly inside this one. */
  nameCounts: Map<string, number>;
  ended: boolean;
}

// Steps may run side by side, so only the async context can say which of them a spawn belongs to. On Node 20 it slows
// every promise in the process, so it is enabled only while some step is running.
const enclosingStep = new AsyncLocalStorage<OpenStep>();
let stepsRunning = 0;

async function runInside(step: OpenStep, work: () => unknown): Promise<unknown> {
  stepsRunning++;
  try {
    return await enclosingStep.run(step, work);
  } finally {
    step.ended = true;
    stepsRunning--;
    if (stepsRunning === 0) enclosingStep.disable();
  }
}

/** A new promise each time, so that whatever awaits it can be collected. */
export const never = (): Promise<never> => new Promise(() => {});

/** The steps of one attempt. */
export class Steps {
  /** By label: the steps that earlier runs stored, and those that this one has started. */
  readonly records: Map<string, StepRecord>;
  readonly order: StepOrder;
  /** The steps of this attempt, in this run or before a wait, have a `startOrder` above this. */
  readonly attemptStart: number;
  readonly #host: ContextHost;
  readonly #state: AttemptState;
  /** How often each name has been used for a step that is inside no other. */
  readonly #nameCounts = new Map<string, number>();
  readonly #stored = new Condition();
  #unstored = 0;
  #lastSave: Promise<void> | undefined;
  #isClosed = false;

  constructor(host: ContextHost, state: AttemptState) {
    this.#host = host;
    this.#state = state;
    this.records = new Map(host.facts.steps?.map((step) => [step.label, step]));
    this.order = new StepOrder(this.records, (step) => this.#isReplayed(step));
    this.attemptStart = host.facts.attemptStart ?? this.order.next();
  }

  /** The step of this attempt that the calling code is inside, if any. */
  get current(): OpenStep | undefined {
    const step = enclosingStep.getStore();
    return step?.owner === this && !step.ended ? step : undefined;
  }

  /** Some step's function has been called, and its outcome has yet to be stored. */
  get busy(): boolean {
    return this.#unstored > 0;
  }

  /**
   * The attempt has thrown, or is set aside. A branch that is left stops at its next step or wait, and sees no error
   * that it might try to make up for.
   */
  get isStopped(): boolean {
    return (this.#isClosed && !this.current) || this.#state.isSetAside;
  }

  async run<T>(name: string, work: () => T | Promise<T>): Promise<T> {
    if (this.isStopped) return never();
    const label = this.labelFor(check.key(name, 'the label of a step'));
    check.callable()(work, `step(${label})`);
    const earlier = this.records.get(label);
    if (earlier && this.#isReplayed(earlier)) {
      await this.order.replay(earlier);
      if (earlier.state === 'failed') throw storedError(earlier);
      return decode(earlier.value) as T;
    }

    this.#throwIfAborted();
    const record = this.begin(label);
    this.#host.reportStep(record);

    let finished: StepRecord;
    try {
      finished = await this.#runAndStore(record, work);
    } catch (error) {
      await this.turn(this.records.get(label)!.finishOrder ?? this.order.next());
      throw error;
    }
    await this.order.turn(finished.finishOrder!);
    this.#throwIfAborted();
    // The input of `JR.resume` was for the step that paused. A later step that waits for input must pause for its own.
    if (label === this.#host.facts.pausedStep) this.#state.inputUsed = true;
    // The value is decoded, so that the first attempt sees just what a later one would.
    return decode(finished.value) as T;
  }

  /** Makes the record of a step or a wait that starts now. */
  begin(label: string): StepRecord {
    const index = this.records.get(label)?.index ?? this.records.size;
    const startOrder = this.order.next();
    const record: StepRecord = { label, index, state: 'running', startedAt: this.#host.now(), startOrder };
    this.records.set(label, record);
    return record;
  }

  /** For an outcome that is not awaited in storage. It must not overtake a step that completed before it. */
  async turn(finishOrder: number): Promise<void> {
    await this.#lastSave;
    await this.order.turn(finishOrder);
  }

  /** For an attempt that has thrown: starts no more steps, and resolves once those that are running are stored. */
  close(): Promise<void> {
    this.#isClosed = true;
    return this.#stored.until(() => !this.busy);
  }

  /** Errbacks and hooks may have steps of their own. */
  reopen(): void {
    this.#isClosed = false;
  }

  /** A step that threw runs again in the next attempt, but not after a wait within its own. */
  #isReplayed({ state, thrown, startOrder = 0 }: StepRecord): boolean {
    return state === 'completed' || (thrown !== undefined && startOrder > (this.#host.facts.attemptStart ?? Infinity));
  }

  async #runAndStore(record: StepRecord, work: () => unknown): Promise<StepRecord> {
    const now = this.#host.steadyClock();
    const step: OpenStep = { owner: this, label: record.label, spawns: [], nameCounts: new Map(), ended: false };
    this.#unstored++;
    try {
      let value: Payload;
      try {
        value = this.#encode(record.label, await runInside(step, work));
      } catch (error) {
        this.#reportThrown(record, error, now());
        throw error;
      }
      // A step that knew of an abort may have been cut short, so its value must not be stored.
      if (this.#state.mayKnowOfAbort) this.#throwIfAborted();
      const finishOrder = this.order.next();
      const finished: StepRecord = { ...record, state: 'completed', finishedAt: now(), finishOrder, value };
      const saved = this.#host.saveStep(finished, step.spawns);
      this.#lastSave = saved.catch(() => {});
      await saved;
      return finished;
    } finally {
      this.#unstored--;
      this.#stored.changed();
    }
  }

  #throwIfAborted(): void {
    try {
      this.#host.throwIfAborted();
    } catch (reason) {
      // The step around this one may catch it, and return half a result.
      if (this.current) this.#state.mayKnowOfAbort = true;
      throw reason;
    }
  }

  /**
   * The label that a step is stored under: `name`, then `name#2` for a repeat, or `outer > name` inside another step.
   * Repeats are counted within the outer step, so that skipping it on a later attempt renumbers no other step.
   */
  labelFor(name: string): string {
    const outer = this.current;
    const nameCounts = outer?.nameCounts ?? this.#nameCounts;
    const count = (nameCounts.get(name) ?? 0) + 1;
    nameCounts.set(name, count);
    // Escaped, so that no name can pass for a repeat or for an inner step, and get that one's value.
    const escaped = name.replaceAll(/[\\>]|#(?=\d+$)/g, '\\$&');
    // The records of messages begin with this character.
    const guard = name.startsWith('\x01') ? '\\' : '';
    const prefix = outer ? `${outer.label} > ` : '';
    const suffix = count > 1 ? `#${count}` : '';
    return prefix + guard + escaped + suffix;
  }

  #reportThrown(record: StepRecord, thrown: unknown, finishedAt: number): void {
    const requested = requestedOutcomeOf(thrown);
    const ended = { ...record, finishedAt, error: summarize(toError(thrown)) };
    if (requested?.type === 'pause') {
      this.#state.pausedStep ??= record.label;
      return this.#host.reportStep({ ...ended, state: 'paused' });
    }
    const finishOrder = this.order.next();
    this.records.set(record.label, { ...record, finishOrder });
    this.#host.reportStep({ ...ended, state: 'failed', finishOrder, thrown: encodeError(thrown), requested });
  }

  #encode(label: string, value: unknown): Payload {
    try {
      return encode(value, `the value of the step ${label}`, this.#host.settings.maxPayloadBytes);
    } catch (error) {
      // Fatal, because a retry would do the step's work again and fail in the same way.
      throw withRequestedOutcome(toError(error), { type: 'fatal' });
    }
  }
}

function storedError({ thrown, requested }: StepRecord): Error {
  const error = decodeError(thrown!);
  return requested ? withRequestedOutcome(error, requested) : error;
}
