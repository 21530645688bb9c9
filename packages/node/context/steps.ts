import { AsyncLocalStorage } from 'node:async_hooks';
import {
  check,
  decode,
  encode,
  type NewJob,
  type StepRecord,
  summarize,
  toError,
  verdictOf,
  withVerdict,
} from '../../core/index.ts';
import type { ContextHost, AttemptState } from './context.ts';

interface OpenStep {
  steps: Steps;
  label: string;
  spawns: NewJob[];
  /** How often each label has been used directly inside it. */
  uses: Map<string, number>;
  over: boolean;
}

// Steps may run side by side, so only the async context can say which of them a spawn belongs to. It slows every
// promise in the process on Node 20, and so is on only while some step is running.
const enclosing = new AsyncLocalStorage<OpenStep>();
let stepsRunning = 0;

/** The steps of one attempt. */
export class Steps {
  readonly #host: ContextHost;
  readonly #stored: Map<string, StepRecord>;
  readonly #uses = new Map<string, number>();
  readonly #state: AttemptState;

  constructor(host: ContextHost, state: AttemptState) {
    this.#host = host;
    this.#stored = new Map(host.facts.steps?.map((step) => [step.label, step]));
    this.#state = state;
  }

  get current(): OpenStep | undefined {
    const step = enclosing.getStore();
    return step?.steps === this && !step.over ? step : undefined;
  }

  async run<T>(name: string, work: () => T | Promise<T>): Promise<T> {
    const label = this.#labelFor(check.key(name, 'the label of a step'));
    check.callable()(work, `step(${label})`);
    const stored = this.#stored.get(label);
    if (stored?.state === 'completed') return decode(stored.value) as T;

    const host = this.#host;
    host.throwIfAborted();
    const now = host.steadyClock();
    const record: StepRecord = {
      label,
      index: stored?.index ?? this.#stored.size,
      state: 'running',
      startedAt: now(),
    };
    this.#stored.set(label, record);
    host.reportStep(record);
    const step: OpenStep = { steps: this, label, spawns: [], uses: new Map(), over: false };
    let value: string;
    stepsRunning++;
    try {
      value = this.#encode(label, await enclosing.run(step, work));
    } catch (error) {
      const pausing = verdictOf(error)?.type === 'pause';
      if (pausing) this.#state.pausedStep ??= label;
      host.reportStep({
        ...record,
        state: pausing ? 'paused' : 'failed',
        finishedAt: now(),
        error: summarize(toError(error)),
      });
      throw error;
    } finally {
      step.over = true;
      if (--stepsRunning === 0) enclosing.disable();
    }
    await host.saveStep({ ...record, state: 'completed', finishedAt: now(), value }, step.spawns);
    // One approval opens one gate.
    if (label === host.facts.pausedStep) this.#state.input = undefined;
    // Decoded, so that the first attempt sees what a later one would.
    return decode(value) as T;
  }

  /** A step inside another is named under it, so that skipping the outer one shifts no other's count. */
  #labelFor(name: string): string {
    const outer = this.current;
    const uses = outer?.uses ?? this.#uses;
    const use = (uses.get(name) ?? 0) + 1;
    uses.set(name, use);
    // Escaped, so that no name can pass for a repeat or for an inner step, and get that one's value.
    const own = name.replaceAll(/[\\>]|#(?=\d+$)/g, '\\$&');
    return `${outer ? `${outer.label} > ` : ''}${own}${use > 1 ? `#${use}` : ''}`;
  }

  #encode(label: string, value: unknown): string {
    try {
      return encode(value, `the value of the step ${label}`, this.#host.settings.maxPayloadBytes);
    } catch (error) {
      // A retry would do the step's work again, and fail in the same way.
      throw withVerdict(toError(error), { type: 'fatal' });
    }
  }
}
