import {
  check,
  checkEnqueueOptions,
  checkMember,
  type CheckedOptions,
  checkShardable,
  decodeError,
  decodeOrUndefined,
  type DraftConfig,
  draftJob,
  encode,
  encodeArgs,
  invalid,
  type JobSpec,
  type Logger,
  type NewJob,
  type Payload,
  type StepRecord,
} from '../../core/index.ts';
import type { StoredJob } from '../../storage/index.ts';
import { Steps } from './steps.ts';
import type { ChildOptions, JobContext, Prerequisite, Receipt } from '../types.ts';

/** What a context needs of its node, whether that is on this thread or another. */
export interface ContextHost {
  readonly facts: AttemptFacts;
  readonly settings: DraftConfig & { shards: number };
  signal(): AbortSignal;
  throwIfAborted(): void;
  now(): number;
  /** `now`, but deaf to later corrections by storage's clock, so that two readings give a true duration. */
  steadyClock(): () => number;
  log(): Logger;
  progress(value: Payload): void;
  measure(label: string, value: number): void;
  reportStep(step: StepRecord): void;
  /** Resolves once it is stored. Rejects if the job has been taken from this node. */
  saveStep(step: StepRecord, spawns: NewJob[]): Promise<void>;
  enqueue(name: string, args: unknown, options: ChildOptions): Promise<Receipt>;
}

/** What is known of an attempt as it starts. */
export interface AttemptFacts {
  id: string;
  spec: JobSpec;
  attempt: number;
  node: string;
  enqueuedAt: number;
  slot?: number;
  input?: Payload;
  pausedStep?: string;
  steps?: StepRecord[];
  needs?: StoredJob[];
}

const finite = check.satisfying<number>('a finite number', Number.isFinite);

export function checkChildOptions(options: unknown): CheckedOptions {
  const checked = checkEnqueueOptions(options);
  const feedback = (['onProgress', 'signal'] as const).find((name) => checked[name]);
  if (feedback) throw invalid(feedback, 'it lives in the app that enqueues, so a job cannot give it to another');
  return checked;
}

/** What the chain has gathered, out of sight of job code. */
export class AttemptState {
  result: unknown;
  input: Payload | undefined;
  spawns: NewJob[] | undefined;
  steps: Steps | undefined;
  /** The step that threw `PauseJob`. */
  pausedStep: string | undefined;
}

/** Everything is made on first use, since most jobs use none of it. Methods are bound, so they can be destructured. */
export class Context implements JobContext {
  readonly #host: ContextHost;
  readonly #state: AttemptState;
  #log: Logger | undefined;
  #needs: Prerequisite[] | undefined;
  #input: { value: unknown } | undefined;

  constructor(host: ContextHost, state: AttemptState) {
    this.#host = host;
    this.#state = state;
    state.input = host.facts.input;
  }

  get id(): string {
    return this.#host.facts.id;
  }

  get name(): string {
    return this.#host.facts.spec.name;
  }

  get queue(): string {
    return this.#host.facts.spec.queue;
  }

  get attempt(): number {
    return this.#host.facts.attempt;
  }

  get node(): string {
    return this.#host.facts.node;
  }

  get enqueuedAt(): Date {
    return new Date(this.#host.facts.enqueuedAt);
  }

  get scheduledFor(): Date | undefined {
    const { slot } = this.#host.facts;
    return slot === undefined ? undefined : new Date(slot);
  }

  get meta(): Record<string, string> {
    return { ...this.#host.facts.spec.meta };
  }

  get signal(): AbortSignal {
    return this.#host.signal();
  }

  get result(): unknown {
    return this.#state.result;
  }

  get input(): unknown {
    const { input } = this.#state;
    return input === undefined ? undefined : (this.#input ??= { value: decodeOrUndefined(input) }).value;
  }

  get log(): Logger {
    return (this.#log ??= this.#host.log().child({ job: this.name, id: this.id, attempt: this.attempt }));
  }

  get needs(): Prerequisite[] {
    return (this.#needs ??= (this.#host.facts.needs ?? []).map(({ id, spec, status: { state, result, error } }) => ({
      id,
      name: spec.name,
      state,
      result: decodeOrUndefined(result),
      error: state === 'completed' || error === undefined ? undefined : decodeError(error),
    })));
  }

  get progress(): JobContext['progress'] {
    return (value) => this.#host.progress(encode(value, 'progress', this.#host.settings.maxPayloadBytes));
  }

  get measure(): JobContext['measure'] {
    return (label, value) =>
      this.#host.measure(check.text(label, 'the label of a measure'), finite(value, `measure(${label})`));
  }

  get step(): JobContext['step'] {
    const state = this.#state;
    const steps = (state.steps ??= new Steps(this.#host, state));
    return (label, work) => steps.run(label, work);
  }

  get enqueue(): JobContext['enqueue'] {
    return (name, args, options = {}) => this.#host.enqueue(name, args, options);
  }

  get spawn(): JobContext['spawn'] {
    return (name, args, options = {}) => {
      const { settings, facts } = this.#host;
      const checked = checkChildOptions(options);
      checkMember(checked, 'a spawn');
      const child = draftJob(
        name,
        encodeArgs(args, settings),
        checked,
        { parent: facts.id, meta: facts.spec.meta },
        settings,
        this.#host.now(),
      );
      checkShardable(child, settings.shards);
      (this.#state.steps?.current?.spawns ?? (this.#state.spawns ??= [])).push(child);
      return { id: child.id };
    };
  }
}
