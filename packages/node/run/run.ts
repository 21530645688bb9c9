import {
  type Clock,
  type Config,
  decodeOrUndefined,
  type Events,
  JobReactorError,
  type Logger,
  type NewJob,
  type Payload,
  show,
  type StepRecord,
} from '../../core/index.ts';
import type { ClaimedJob, Report } from '../../storage/index.ts';
import { Context, type AttemptFacts, type ContextHost, AttemptState } from '../context/context.ts';
import type { Definition } from '../definitions/registry.ts';
import type { ShardBuffer } from '../exchange/shard-buffer.ts';
import type { ThreadPool } from '../threads/thread-pool.ts';
import type { ChildOptions, NodeEvents, PerformMiddleware, Receipt, RunEvent } from '../types.ts';

/** What all the runs of a node share. */
export interface RunServices {
  name: string;
  config: Config;
  settings: ContextHost['settings'];
  clock: Clock;
  log: Logger;
  /** Whether the log takes lines about single jobs. */
  debug: boolean;
  events: Events<NodeEvents>;
  middleware: PerformMiddleware[];
  /** Absent where `defer` is to be ignored. */
  threads: ThreadPool | undefined;
  enqueue(from: Run, name: string, args: unknown, options: ChildOptions): Promise<Receipt>;
  /** Throws if a child could never run. */
  checkSpawns(children: NewJob[]): void;
  /** The run has a new deadline. */
  extended(run: Run): void;
  /** Its slot is free. There is no report if the job was taken from this node. */
  ended(run: Run, report: Report | undefined): void;
}

/** Progress that has not left yet is merged beyond this, so that a tight loop cannot fill memory. */
const MAX_QUEUED_PROGRESS = 100;

/** One attempt of one job on this node: its state, and its way to storage. `perform.ts` drives it. */
export class Run implements ContextHost {
  readonly job: ClaimedJob;
  readonly buffer: ShardBuffer;
  readonly services: RunServices;
  readonly definition: Definition | undefined;
  readonly facts: AttemptFacts;
  readonly state = new AttemptState();
  readonly ctx: Context;
  readonly timeout: number;
  /** On the node's clock. */
  startedAt = 0;
  deadline = Infinity;
  /** The chain's fate is settled. This is what is reported if errbacks or hooks then outlast their time. */
  decidedReport: Report | undefined;
  /** What it threw, if it did. */
  failure: Error | undefined;
  abortReason: Error | undefined;
  ended = false;
  /** It has reported something, so storage no longer has the job as it was claimed. */
  hasReported = false;

  #controller: AbortController | undefined;
  #progress: { exchange: number; queued: number; last: Report & { type: 'progress' } } | undefined;

  constructor(job: ClaimedJob, buffer: ShardBuffer, definition: Definition | undefined, services: RunServices) {
    const { id, spec, enqueuedAt, status } = job;
    this.job = job;
    this.buffer = buffer;
    this.services = services;
    this.definition = definition;
    this.timeout = spec.timeout ?? definition?.timeout ?? services.config.timeout;
    this.facts = {
      id,
      spec,
      enqueuedAt,
      slot: status?.slot,
      node: services.name,
      attempt: (status?.failures ?? 0) + 1,
      input: status?.input,
      pausedStep: status?.pausedStep,
    };
    this.ctx = new Context(this, this.state);
  }

  get settings(): ContextHost['settings'] {
    return this.services.settings;
  }

  get event(): RunEvent {
    const { id, spec, attempt, node } = this.facts;
    return { id, name: spec.name, queue: spec.queue, attempt, node };
  }

  /** When it started, on the storage's clock. */
  get startedAtInStorage(): number {
    return this.job.status?.startedAt ?? this.startedAt + this.buffer.clockOffset;
  }

  abort(reason: Error): void {
    if (this.abortReason) return;
    this.abortReason = reason;
    this.#controller?.abort(reason);
  }

  end(report: Report | undefined): void {
    if (this.ended) return;
    this.ended = true;
    this.services.ended(this, report);
  }

  /** For news of a run that goes on. */
  report(report: Report): void {
    this.hasReported = true;
    this.buffer.report(report);
  }

  signal(): AbortSignal {
    if (!this.#controller) {
      this.#controller = new AbortController();
      if (this.abortReason) this.#controller.abort(this.abortReason);
    }
    return this.#controller.signal;
  }

  throwIfAborted(): void {
    if (this.abortReason) throw this.abortReason;
  }

  now(): number {
    return this.services.clock.now() + this.buffer.clockOffset;
  }

  steadyClock(): () => number {
    const { clockOffset } = this.buffer;
    return () => this.services.clock.now() + clockOffset;
  }

  log(): Logger {
    return this.services.log;
  }

  progress(value: Payload): void {
    if (this.ended) return;
    const { exchangeCount: exchanges } = this.buffer;
    const queued = this.#progress?.exchange === exchanges ? this.#progress.queued : 0;
    if (queued >= MAX_QUEUED_PROGRESS) this.#progress!.last.value = value;
    else {
      this.#progress = { exchange: exchanges, queued: queued + 1, last: { id: this.job.id, type: 'progress', value } };
      this.report(this.#progress.last);
    }
    const { events } = this.services;
    if (events.hears('job:progress')) events.emit('job:progress', { ...this.event, value: decodeOrUndefined(value) });
  }

  measure(label: string, value: number): void {
    this.services.events.emit('job:measured', { ...this.event, label, value });
  }

  reportStep(step: StepRecord): void {
    if (!this.ended && !this.abortReason) this.report({ id: this.job.id, type: 'step', step });
  }

  async saveStep(step: StepRecord, spawns: NewJob[]): Promise<void> {
    // A step that returns after an abort may have been cut short.
    this.throwIfAborted();
    if (this.ended)
      throw new JobReactorError('UNSUPPORTED', `the step ${show(step.label)} ended after its job did; await each step`);
    if (spawns.length > 0) this.services.checkSpawns(spawns);
    this.report({ id: this.job.id, type: 'step', step, spawns: spawns.length > 0 ? spawns : undefined });
    await this.buffer.flushed();
    this.throwIfAborted();
  }

  enqueue(name: string, args: unknown, options: ChildOptions): Promise<Receipt> {
    return this.services.enqueue(this, name, args, options);
  }
}
