import { isDeepStrictEqual } from 'node:util';
import {
  canonical,
  check,
  type CheckedOptions,
  checkSettings,
  digest,
  DISTRIBUTOR_SETTINGS,
  Emitter,
  encode,
  type EnqueueOptions,
  formatAddress,
  invalid,
  isRecord,
  jobId,
  JobReactorError,
  nearest,
  type Payload,
  type Receipt,
  type Settings,
  show,
  type SpecExtras,
} from '../core/index.ts';
import type { ConnectedNode, Distributor, UnsentJob } from '../distributor/index.ts';
import { type Monitor, monitorOver } from '../monitor/index.ts';
import type { NodeHandle } from '../node/index.ts';
import { Runtime, type ReactorState } from './runtime/runtime.ts';
import { enqueueMany } from './enqueue/many.ts';
import { feedbackOf } from './enqueue/enqueuer.ts';
import { type Flow, FlowBuilder } from './enqueue/flow.ts';
import { checkMiddleware, type Middleware } from './enqueue/middleware.ts';
import type {
  ArgsOf,
  Call,
  DistributorHandle,
  ErrorFeedback,
  JobName,
  JobReactorEvents,
  ResultOf,
  SuccessFeedback,
} from './types.ts';

const EVENTS = Object.keys({
  'job:enqueued': 0,
  'job:started': 0,
  'job:progress': 0,
  'job:measured': 0,
  'job:completed': 0,
  'job:retrying': 0,
  'job:paused': 0,
  'job:failed': 0,
  'job:cancelled': 0,
  'node:started': 0,
  'node:stopped': 0,
  'node:connected': 0,
  'node:disconnected': 0,
} satisfies Record<keyof JobReactorEvents, 0>);

/** How our commands and the test kit get at a reactor's insides. */
const INTERNALS = Symbol.for('job-reactor.inside.1');
export interface Internals {
  readonly state: ReactorState;
  runtime: Runtime;
}

/** Enqueues jobs and starts nodes, on one set of settings. `JR` is the default one. */
export class JobReactor {
  readonly #internals: Internals;

  constructor(settings: Settings = {}) {
    const events = new Emitter<JobReactorEvents>(() => this.#internals.runtime.logFor());
    const state: ReactorState = { settings: {}, events, enqueue: [], perform: [] };
    this.#internals = { state, runtime: new Runtime(state) };
    Object.defineProperty(this, INTERNALS, { value: this.#internals });
    this.configure(settings);
  }

  /** Adds to the settings. They apply to each distributor and node that starts afterwards. */
  configure(settings: Settings): void {
    checkSettings(settings, '');
    this.#checkUnchanged(settings);
    const { state, runtime } = this.#internals;
    // As everywhere, `undefined` counts as absent, so a variable that is not set cannot take away a secret.
    const given = Object.fromEntries(Object.entries(settings).filter(([, value]) => value !== undefined));
    state.settings = { ...state.settings, ...given };
    runtime.lastOverrides = { ...runtime.lastOverrides, ...given };
  }

  /** Optional: the first enqueue starts it. If it is running already, the settings must agree with its own. */
  async startDistributor(settings: Settings = {}): Promise<DistributorHandle> {
    this.#checkUnchanged(settings);
    const { distributor } = this.#internals.runtime.enqueuer(settings);
    await distributor.started;
    const { address } = distributor;
    return { address: address && formatAddress(address), port: address?.port };
  }

  /** It runs the jobs that this process defines, plus those of the job directory if there is one. */
  startNode(settings: Settings = {}): Promise<NodeHandle> {
    return this.#internals.runtime.startNode(settings);
  }

  /**
   * Resolves once the job is stored, or held by this process. It reports every problem by rejecting; after an
   * `ENQUEUE_TIMEOUT` the job may still have been stored, so enqueue it again with the error's `id`.
   */
  enqueue<Name extends JobName>(
    name: Name,
    ...call: Call<
      ArgsOf<Name>,
      [
        options?: EnqueueOptions,
        onSuccess?: SuccessFeedback<ArgsOf<Name>, ResultOf<Name>>,
        onError?: ErrorFeedback<ArgsOf<Name>>,
      ]
    >
  ): Promise<Receipt>;
  enqueue(name: unknown, args?: unknown, options?: unknown, onSuccess?: unknown, onError?: unknown): Promise<Receipt> {
    try {
      return this.#internals.runtime.enqueuer().enqueue(name, args, options, feedbackOf(onSuccess, onError));
    } catch (error) {
      return Promise.reject(error);
    }
  }

  /** Resolves with the job's result. Rejects with the error of its last attempt, or if it is cancelled or destroyed. */
  call<Name extends JobName>(
    name: Name,
    ...call: Call<ArgsOf<Name>, [options?: EnqueueOptions]>
  ): Promise<ResultOf<Name>>;
  call(name: unknown, args?: unknown, options?: unknown): Promise<unknown> {
    return new Promise((resolve, reject) => {
      this.#internals.runtime.enqueuer().enqueue(name, args, options, { resolve, reject }).catch(reject);
    });
  }

  /** Receipts, in order. If any job is invalid, none is enqueued. */
  async enqueueMany(
    jobs: ReadonlyArray<{ name: JobName; args?: unknown; options?: EnqueueOptions }>,
  ): Promise<Receipt[]> {
    return enqueueMany(this.#internals.runtime.enqueuer(), jobs);
  }

  /**
   * Creates or replaces the recurring job `id`. Any number of processes may declare it at once: an unchanged
   * declaration does nothing, and a changed one applies after any current run.
   */
  async schedule<Name extends JobName>(
    id: string,
    name: Name,
    args: ArgsOf<Name> | undefined,
    options: Omit<EnqueueOptions, 'id' | 'onProgress' | 'signal'>,
  ): Promise<Receipt> {
    if (!isRecord(options)) throw invalid('options', 'a schedule needs period or cron');
    const declare = (checked: CheckedOptions, payload: Payload): SpecExtras => ({
      declared: declarationOf(name, payload, checked),
    });
    return this.#internals.runtime.enqueuer().enqueue(name, args, { ...options, id: jobId(id, 'id') }, undefined, declare);
  }

  flow(): Flow {
    const internals = this.#internals;
    let limit: number | undefined;
    return new FlowBuilder(
      () => internals.runtime.enqueuer(),
      () => (limit ??= this.#maxPayloadBytes()),
    );
  }

  /** True if the job was unfinished. A running job's `ctx.signal` aborts, and whatever it does after that is ignored. */
  async cancel(id: string): Promise<boolean> {
    const command = { type: 'cancel', id: jobId(id, 'id') } as const;
    return this.#distributor.command(command);
  }

  /** True if the job was paused. It runs again with fresh attempts, and `input` as `ctx.input`. */
  async resume(id: string, input?: unknown): Promise<boolean> {
    const command = {
      type: 'resume',
      id: jobId(id, 'id'),
      input: encode(input, 'input', this.#maxPayloadBytes()) || undefined,
    } as const;
    return this.#distributor.command(command);
  }

  /** Waits, from any process, for a job that is unfinished or kept. For a recurring job, that is its next run. */
  // oxlint-disable-next-line typescript/no-explicit-any -- an id says nothing of the result's type
  result<Result = any>(id: string): Promise<Result> {
    return new Promise((resolve, reject) => {
      const checked = jobId(id, 'id');
      this.#distributor.watch(checked, { resolve: resolve as never, reject });
    });
  }

  /** The nodes that are linked to this process. `monitor().nodes()` has all those of a storage. */
  nodes(): ConnectedNode[] {
    return this.#internals.runtime.distributor?.nodes ?? [];
  }

  /** A monitor of this app's storage, its held jobs and its nodes. It starts the distributor, but not after `stop`. */
  monitor(): Monitor {
    const born = this.#internals.runtime;
    const { stops } = born;
    const distributor = (): Distributor => {
      if (born.stops > stops && !this.#internals.runtime.distributor)
        throw new JobReactorError('STOPPED', 'the distributor has stopped');
      return this.#distributor;
    };
    return monitorOver({
      stores: () => distributor().stores(),
      command: (command) => distributor().command(command),
      maxPayloadBytes: () => this.#maxPayloadBytes(),
      close: async () => {},
    });
  }

  /** The first one added is the outermost. */
  use(middleware: Middleware): this {
    const { enqueue, perform } = checkMiddleware(middleware);
    if (enqueue) this.#internals.state.enqueue.push(enqueue);
    if (perform) this.#internals.state.perform.push(perform);
    return this;
  }

  /** Returns a function that removes the listener. A listener that throws is logged. */
  on<Event extends keyof JobReactorEvents>(
    event: Event,
    listener: (detail: JobReactorEvents[Event]) => unknown,
  ): () => void {
    if (!EVENTS.includes(event)) {
      const guess = EVENTS.find((each) => each.endsWith(`:${event}`)) ?? nearest(check.text(event, 'event'), EVENTS);
      throw invalid(
        'event',
        `${show(event)} is not an event; ${guess ? `did you mean "${guess}"?` : `the events are ${EVENTS.join(', ')}`}`,
      );
    }
    this.#internals.state.events.on(event, check.callable<typeof listener>()(listener, 'listener'));
    return () => this.off(event, listener);
  }

  off<Event extends keyof JobReactorEvents>(
    event: Event,
    listener: (detail: JobReactorEvents[Event]) => unknown,
  ): void {
    this.#internals.state.events.off(event, listener);
  }

  /**
   * Stops its nodes, passes held jobs to other nodes, and closes everything. Calls that still await a job reject, and
   * the job goes on. `unsent` has the held jobs that no node took. The next enqueue starts it again.
   */
  async stop(): Promise<{ unsent: UnsentJob[] }> {
    return { unsent: await this.#internals.runtime.stop() };
  }

  get #distributor(): Distributor {
    return this.#internals.runtime.enqueuer().distributor;
  }

  #maxPayloadBytes(): number {
    const { runtime } = this.#internals;
    return (runtime.distributor?.config ?? runtime.config()).maxPayloadBytes;
  }

  #checkUnchanged(settings: Settings): void {
    const { runtime } = this.#internals;
    const running = runtime.distributor?.config;
    if (!running) return;
    const wanted = runtime.config(settings);
    const changed = DISTRIBUTOR_SETTINGS.find((name) => settings[name] !== undefined && !isSame(name, wanted[name], running[name]));
    if (changed)
      throw invalid(
        changed,
        'the distributor is running with another value; set it before the first enqueue, or after stop()',
      );
  }
}

export function internalsOf(reactor: JobReactor): Internals {
  return (reactor as unknown as Record<symbol, Internals>)[INTERNALS]!;
}

/** A storage is a live object, and the other settings are data. */
function isSame(name: string, a: unknown, b: unknown): boolean {
  return name === 'storage' ? a === b : isDeepStrictEqual(a, b);
}

function declarationOf(name: unknown, args: Payload, options: CheckedOptions): string {
  if (options.period === undefined && options.cron === undefined)
    throw invalid('options', 'a schedule needs period or cron');
  const local = (['onProgress', 'signal', 'unique'] as const).find((option) => options[option]);
  if (local) throw invalid(local, 'a schedule is known by its id and outlives this process, so it cannot have this');
  return digest(check.text(name, 'the job name'), canonical(args), canonical(JSON.stringify(options)));
}

// A job file may load another copy of this package than its node did, and both must mean the same `JR`.
export const JR: JobReactor = ((globalThis as unknown as Record<symbol, JobReactor | undefined>)[
  Symbol.for('job-reactor.default.1')
] ??= new JobReactor());
