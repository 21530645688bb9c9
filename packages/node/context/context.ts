// The `ctx` that job code is given. `JobContext` in `../types.ts` documents its members.
import {
  check,
  checkEnqueueOptions,
  checkFlowOrSpawnMember,
  type CheckedOptions,
  checkShardable,
  decodeError,
  decodeOrUndefined,
  buildJob,
  encode,
  encodeArgs,
  invalid,
  type Logger,
} from '../../core/index.ts';
import { refuseIfBatch } from '../batch/options.ts';
import { isJobReference, toNamedCall } from '../definitions/typed-call.ts';
import type { ChildOptions, JobContext, JobReference, Prerequisite, Receipt } from '../types.ts';
import type { AttemptState, ContextHost } from './host.ts';
import { never, Steps } from './steps.ts';
import { Waits } from './waits.ts';

const finite = check.satisfying<number>('a finite number', Number.isFinite);

/** Checks the options of `ctx.enqueue` or `ctx.spawn`. */
export function checkChildOptions(options: unknown): CheckedOptions {
  const checked = checkEnqueueOptions(options);
  const feedback = (['onProgress', 'signal'] as const).find((name) => checked[name]);
  if (feedback) throw invalid(feedback, 'it lives in the app that enqueues, so a job cannot give it to another');
  return checked;
}

/**
 * Every job gets one and most use none of it, so each member is made when it is first read. Its methods are getters
 * that return closures, so that job code can destructure them.
 */
export class Context implements JobContext {
  readonly #host: ContextHost;
  readonly #state: AttemptState;
  #log: Logger | undefined;
  #needs: Prerequisite[] | undefined;
  #input: { value: unknown } | undefined;

  constructor(host: ContextHost, state: AttemptState) {
    this.#host = host;
    this.#state = state;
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
    const { scheduledFor } = this.#host.facts;
    return scheduledFor === undefined ? undefined : new Date(scheduledFor);
  }

  get meta(): Record<string, string> {
    return { ...this.#host.facts.spec.meta };
  }

  get signal(): AbortSignal {
    this.#state.mayKnowOfAbort = true;
    return this.#host.signal();
  }

  get result(): unknown {
    return this.#state.result;
  }

  get input(): unknown {
    const { input } = this.#host.facts;
    if (input === undefined || this.#state.inputUsed) return undefined;
    this.#input ??= { value: decodeOrUndefined(input) };
    return this.#input.value;
  }

  get log(): Logger {
    this.#log ??= this.#host.log().child({ job: this.name, id: this.id, attempt: this.attempt });
    return this.#log;
  }

  get needs(): Prerequisite[] {
    this.#needs ??= (this.#host.facts.needs ?? []).map(({ id, spec, status: { state, result, error } }) => ({
      id,
      name: spec.name,
      state,
      result: decodeOrUndefined(result),
      error: state === 'completed' || error === undefined ? undefined : decodeError(error),
    }));
    return this.#needs;
  }

  get progress(): JobContext['progress'] {
    return (value) => {
      if (!this.#state.isSetAside) this.#host.progress(encode(value, 'progress', this.#host.settings.maxPayloadBytes));
    };
  }

  get measure(): JobContext['measure'] {
    return (label, value) => {
      if (this.#state.isSetAside) return;
      this.#host.measure(check.text(label, 'the label of a measure'), finite(value, `measure(${label})`));
    };
  }

  get step(): JobContext['step'] {
    const steps = this.#steps;
    return (label, work) => steps.run(label, work);
  }

  get sleep(): JobContext['sleep'] {
    return (label, until) => this.#waits.sleep(label, until);
  }

  get waitFor(): JobContext['waitFor'] {
    return (label, options) => this.#waits.waitFor(label, options) as Promise<never>;
  }

  get enqueue(): JobContext['enqueue'] {
    return (job: string | JobReference, args?: unknown, options: ChildOptions = {}) => {
      if (this.#state.isSetAside) return never();
      return isJobReference(job) ? this.#enqueueDefined(job, args, options) : this.#host.enqueue(job, args, options);
    };
  }

  get spawn(): JobContext['spawn'] {
    return (name: string | JobReference, args?: unknown, options: ChildOptions = {}) => {
      if (isJobReference(name)) return this.#spawnDefined(name, args, options);
      const { settings, facts } = this.#host;
      const checked = checkChildOptions(options);
      checkFlowOrSpawnMember(checked, 'a spawn');
      if (checked.defer) refuseIfBatch(name);
      const inherited = { parent: facts.id, meta: facts.spec.meta };
      const child = buildJob(name, encodeArgs(args, settings), checked, inherited, settings, this.#host.now());
      checkShardable(child, settings.shards);
      // A child is stored with the step that spawned it, or else with the attempt's success.
      const owner = this.#state.steps?.current ?? this.#state;
      owner.spawns ??= [];
      owner.spawns.push(child);
      return { id: child.id };
    };
  }

  get #steps(): Steps {
    const { steps } = this.#state;
    if (steps instanceof Steps) return steps;
    const made = new Steps(this.#host, this.#state);
    this.#state.steps = made;
    return made;
  }

  get #waits(): Waits {
    const { waits } = this.#state;
    if (waits instanceof Waits) return waits;
    const made = new Waits(this.#host, this.#state, this.#steps);
    this.#state.waits = made;
    return made;
  }

  async #enqueueDefined(job: JobReference, args: unknown, options: ChildOptions): Promise<Receipt> {
    const call = toNamedCall(job, args, options);
    if (call.validated) await call.validated;
    return this.enqueue(call.name, call.args, call.options);
  }

  /** A spawn cannot wait for an asynchronous schema, so that is left to the node which runs the child. */
  #spawnDefined(job: JobReference, args: unknown, options: ChildOptions): { id: string } {
    const call = toNamedCall(job, args, options);
    return this.spawn(call.name, call.args, call.options);
  }
}
