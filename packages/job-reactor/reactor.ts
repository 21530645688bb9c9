// `JobReactor` and `JR`, the class and the object that users call. Jobs go on from here to enqueue/enqueuer.ts.
import {
  check,
  Emitter,
  encode,
  type EnqueueOptions,
  formatAddress,
  jobId,
  JobReactorError,
  type Receipt,
  type Settings,
} from '../core/index.ts';
import type { ConnectedNode, Distributor, UnsentJob } from '../distributor/index.ts';
import { type Monitor, monitorOver } from '../monitor/index.ts';
import { DefinitionSet, type JobReference, type NodeHandle } from '../node/index.ts';
import { sendCommand, type SendOptions } from '../storage/index.ts';
import { feedbackOf } from './enqueue/enqueuer.ts';
import { FlowBuilder } from './enqueue/flow-builder.ts';
import type { Flow } from './enqueue/flow.ts';
import { enqueueMany } from './enqueue/many.ts';
import { checkMiddleware, type Middleware } from './enqueue/middleware.ts';
import { declareSchedule } from './enqueue/schedule.ts';
import { checkEventName, type JobReactorEvents } from './events.ts';
import { exposeInternals, type Internals } from './runtime/internals.ts';
import { Runtime } from './runtime/runtime.ts';
import type { ReactorState } from './runtime/state.ts';
import type { ArgsAnd, ArgsOf, EnqueueItem, ErrorFeedback, JobName, ResultOf, SuccessFeedback } from './types.ts';

export interface DistributorHandle {
  /** Absent if it does not listen. */
  readonly address: string | undefined;
  readonly port: number | undefined;
}

/** Enqueues jobs and starts nodes, on one set of settings. `JR` is the default one. */
export class JobReactor {
  readonly #internals: Internals;

  constructor(settings: Settings = {}) {
    const state: ReactorState = {
      settings: {},
      definitions: new DefinitionSet(),
      events: new Emitter(() => this.#runtime.logger()),
      enqueueMiddleware: [],
      performMiddleware: [],
    };
    this.#internals = { state, runtime: new Runtime(state) };
    exposeInternals(this, this.#internals);
    this.configure(settings);
  }

  /** Adds to the settings. They apply to each distributor and node that starts afterwards. */
  configure(settings: Settings): void {
    this.#runtime.configure(settings);
  }

  /** Optional: the first enqueue starts it. If it is running already, the settings must agree with its own. */
  async startDistributor(settings: Settings = {}): Promise<DistributorHandle> {
    const distributor = this.#runtime.startDistributor(settings);
    await distributor.started;
    const { address } = distributor;
    return { address: address && formatAddress(address), port: address?.port };
  }

  /** Starts a node in this process. It runs the jobs defined here, plus those of the job directory if there is one. */
  startNode(settings: Settings = {}): Promise<NodeHandle> {
    return this.#runtime.startNode(settings);
  }

  /**
   * Resolves once the job is stored, or held by this process. It reports every problem by rejecting; after an
   * `ENQUEUE_TIMEOUT` the job may still have been stored, so enqueue it again with the error's `id`.
   */
  enqueue<Name extends JobName>(
    name: Name,
    ...call: ArgsAnd<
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
      return this.#runtime.enqueuer().enqueue(name, args, options, feedbackOf(onSuccess, onError));
    } catch (error) {
      return Promise.reject(error);
    }
  }

  /** Resolves with the job's result. Rejects with the error of its last attempt, or if it is cancelled or destroyed. */
  call<Name extends JobName>(
    name: Name,
    ...call: ArgsAnd<ArgsOf<Name>, [options?: EnqueueOptions]>
  ): Promise<ResultOf<Name>>;
  call(name: unknown, args?: unknown, options?: unknown): Promise<unknown> {
    return new Promise((resolve, reject) => {
      this.#runtime.enqueuer().enqueue(name, args, options, { resolve, reject }).catch(reject);
    });
  }

  /** Receipts, in order. If any job is invalid, none is enqueued. A `name` may be a definition, which checks `args`. */
  enqueueMany<Names extends ReadonlyArray<JobName | JobReference> | []>(jobs: {
    readonly [Index in keyof Names]: EnqueueItem<Names[Index]>;
  }): Promise<Receipt[]>;
  enqueueMany(jobs: ReadonlyArray<{ name: JobName; args?: unknown; options?: EnqueueOptions }>): Promise<Receipt[]>;
  async enqueueMany(jobs: unknown): Promise<Receipt[]> {
    return enqueueMany(this.#runtime.enqueuer(), jobs);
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
    return declareSchedule(() => this.#runtime.enqueuer(), id, name, args, options);
  }

  /** A new flow: jobs that are stored together, and start as the jobs that they need end. */
  flow(): Flow {
    return new FlowBuilder({ config: () => this.#runtime.activeConfig(), enqueuer: () => this.#runtime.enqueuer() });
  }

  /**
   * True if the job was unfinished. A running job's `ctx.signal` aborts, and whatever it does after that is ignored.
   */
  async cancel(id: string): Promise<boolean> {
    const command = { type: 'cancel', id: jobId(id, 'id') } as const;
    return this.#runtime.distributor().command(command);
  }

  /** True if the job was paused. It runs again with fresh attempts, and `input` as `ctx.input`. */
  async resume(id: string, input?: unknown): Promise<boolean> {
    const command = {
      type: 'resume',
      id: jobId(id, 'id'),
      input: encode(input, 'input', this.#runtime.activeConfig().maxPayloadBytes) || undefined,
    } as const;
    return this.#runtime.distributor().command(command);
  }

  /**
   * Stores a message with an unfinished job, for its `ctx.waitFor(label)`. False if there is no such job. After a
   * timeout the message may still be stored, so give it a `key` if you would send it again.
   */
  async send(id: string, label: string, value?: unknown, options: SendOptions = {}): Promise<boolean> {
    const command = sendCommand({ id, label, value, options }, this.#runtime.activeConfig().maxPayloadBytes);
    return this.#runtime.distributor().command(command);
  }

  /** Waits, from any process, for a job that is unfinished or kept. For a recurring job, that is its next run. */
  // oxlint-disable-next-line typescript/no-explicit-any -- an id says nothing of the result's type
  result<Result = any>(id: string): Promise<Result> {
    return new Promise((resolve, reject) => {
      const checked = jobId(id, 'id');
      this.#runtime.distributor().watch(checked, { resolve: resolve as never, reject });
    });
  }

  /** The nodes that are linked to this process. `monitor().nodes()` has all those of a storage. */
  nodes(): ConnectedNode[] {
    return this.#runtime.runningDistributor?.nodes ?? [];
  }

  /** A monitor of this app's storage, its held jobs and its nodes. It starts the distributor, but not after `stop`. */
  monitor(): Monitor {
    const runtime = this.#runtime;
    const stopsBefore = runtime.stopCount;
    const distributor = (): Distributor => {
      // A dashboard that is still polling must not start again what its app has stopped.
      const hasStopped = runtime.stopCount > stopsBefore && !this.#runtime.runningDistributor;
      if (hasStopped) throw new JobReactorError('STOPPED', 'the distributor has stopped');
      return this.#runtime.distributor();
    };
    return monitorOver({
      stores: () => distributor().stores(),
      command: (command) => distributor().command(command),
      maxPayloadBytes: () => this.#runtime.activeConfig().maxPayloadBytes,
      close: async () => {},
    });
  }

  /** Adds middleware around enqueues, attempts or both. The first one added is the outermost. */
  use(middleware: Middleware): this {
    const { enqueue, perform } = checkMiddleware(middleware);
    if (enqueue) this.#internals.state.enqueueMiddleware.push(enqueue);
    if (perform) this.#internals.state.performMiddleware.push(perform);
    return this;
  }

  /** Returns a function that removes the listener. A listener that throws is logged. */
  on<Event extends keyof JobReactorEvents>(
    event: Event,
    listener: (detail: JobReactorEvents[Event]) => unknown,
  ): () => void {
    checkEventName(event);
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
    return { unsent: await this.#runtime.stop() };
  }

  get #runtime(): Runtime {
    return this.#internals.runtime;
  }
}

// A job file may load another copy of this package than its node did, and both must mean the same `JR`.
const DEFAULT_REACTOR = Symbol.for('job-reactor.default.1');
const globals = globalThis as { [DEFAULT_REACTOR]?: JobReactor };
globals[DEFAULT_REACTOR] ??= new JobReactor();

export const JR: JobReactor = globals[DEFAULT_REACTOR];
