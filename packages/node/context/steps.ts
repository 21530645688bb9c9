// `ctx.step`: runs a piece of a job and stores its value, so that later attempts get the value and skip the work.
import { AsyncLocalStorage } from 'node:async_hooks';
import {
  check,
  decode,
  encode,
  type NewJob,
  type Payload,
  type StepRecord,
  summarize,
  toError,
  requestedOutcomeOf,
  withRequestedOutcome,
} from '../../core/index.ts';
import type { AttemptState, ContextHost } from './host.ts';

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

/** The steps of one attempt. */
export class Steps {
  readonly #host: ContextHost;
  readonly #state: AttemptState;
  /** By label: the steps that earlier attempts stored, and those that this one has started. */
  readonly #records: Map<string, StepRecord>;
  /** How often each name has been used for a step that is inside no other. */
  readonly #nameCounts = new Map<string, number>();

  constructor(host: ContextHost, state: AttemptState) {
    this.#host = host;
    this.#state = state;
    this.#records = new Map(host.facts.steps?.map((step) => [step.label, step]));
  }

  /** The step of this attempt that the calling code is inside, if any. */
  get current(): OpenStep | undefined {
    const step = enclosingStep.getStore();
    return step?.owner === this && !step.ended ? step : undefined;
  }

  async run<T>(name: string, work: () => T | Promise<T>): Promise<T> {
    const label = this.#labelFor(check.key(name, 'the label of a step'));
    check.callable()(work, `step(${label})`);
    const earlier = this.#records.get(label);
    if (earlier?.state === 'completed') return decode(earlier.value) as T;

    const host = this.#host;
    host.throwIfAborted();
    const now = host.steadyClock();
    const index = earlier?.index ?? this.#records.size;
    const record: StepRecord = { label, index, state: 'running', startedAt: now() };
    this.#records.set(label, record);
    host.reportStep(record);

    const step: OpenStep = { owner: this, label, spawns: [], nameCounts: new Map(), ended: false };
    let value: Payload;
    stepsRunning++;
    try {
      value = this.#encode(label, await enclosingStep.run(step, work));
    } catch (error) {
      this.#reportThrown(record, error, now());
      throw error;
    } finally {
      step.ended = true;
      stepsRunning--;
      if (stepsRunning === 0) enclosingStep.disable();
    }

    await host.saveStep({ ...record, state: 'completed', finishedAt: now(), value }, step.spawns);
    // The input of `JR.resume` was for the step that paused. A later step that waits for input must pause for its own.
    if (label === host.facts.pausedStep) this.#state.inputUsed = true;
    // The value is decoded, so that the first attempt sees just what a later one would.
    return decode(value) as T;
  }

  /**
   * The label that a step is stored under: `name`, then `name#2` for a repeat, or `outer > name` inside another step.
   * Repeats are counted within the outer step, so that skipping it on a later attempt renumbers no other step.
   */
  #labelFor(name: string): string {
    const outer = this.current;
    const nameCounts = outer?.nameCounts ?? this.#nameCounts;
    const count = (nameCounts.get(name) ?? 0) + 1;
    nameCounts.set(name, count);
    // Escaped, so that no name can pass for a repeat or for an inner step, and get that one's value.
    const escaped = name.replaceAll(/[\\>]|#(?=\d+$)/g, '\\$&');
    const prefix = outer ? `${outer.label} > ` : '';
    const suffix = count > 1 ? `#${count}` : '';
    return prefix + escaped + suffix;
  }

  #reportThrown(record: StepRecord, thrown: unknown, finishedAt: number): void {
    const isPause = requestedOutcomeOf(thrown)?.type === 'pause';
    if (isPause) this.#state.pausedStep ??= record.label;
    const error = summarize(toError(thrown));
    this.#host.reportStep({ ...record, state: isPause ? 'paused' : 'failed', finishedAt, error });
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
