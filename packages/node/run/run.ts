// One attempt of one job, from its claim to its report. The `Runner` makes it and `perform.ts` drives it. It is also
// the host of the job's `ctx`, whose progress and steps it turns into reports for storage.
//
//   claimed ──start()──▶ started ──decide()──▶ decided ──end()──▶ ended
//
// `decide()` is skipped when no hook or errback follows the chain, and `end()` may come in any state. `abort()` is not
// a state: it tells the handler to stop, and someone must still call `end()`.
import {
  type Clock,
  type Config,
  decodeOrUndefined,
  type Events,
  JobReactorError,
  type Logger,
  type NewJob,
  type Payload,
  SECOND,
  show,
  type StepRecord,
} from '../../core/index.ts';
import type { ClaimedJob, Report } from '../../storage/index.ts';
import { Context } from '../context/context.ts';
import { type AttemptFacts, AttemptState, type ContextHost, type ContextSettings } from '../context/host.ts';
import type { MessageRead } from '../context/inbox.ts';
import type { Definition } from '../definitions/registry.ts';
import type { ShardBuffer } from '../exchange/shard-buffer.ts';
import type { AnyArgs, ChildOptions, NodeEvents, PerformMiddleware, Receipt, RunEvent } from '../types.ts';
import type { ChainOutput } from './chain.ts';

/** After the chain, errbacks and hooks get the job's timeout again, and at least this. */
const MIN_HOOK_TIME = 5 * SECOND;
/** How long an aborted handler may go on before its limit, or the step that it is in, is given up. */
export const STOP_GRACE = 5 * SECOND;
/** Past this many reports of progress for one exchange, the last is overwritten, so a tight loop cannot fill memory. */
const MAX_QUEUED_PROGRESS = 100;

/** What all the runs of a node share. */
export interface RunServices {
  nodeName: string;
  config: Config;
  settings: ContextSettings;
  clock: Clock;
  log: Logger;
  /** Whether `log` takes debug lines. It is asked once, not for each job. */
  logsDebug: boolean;
  /** `STOP_GRACE`, or 0 in the test kit, whose clock stands still while a handler winds down. */
  stopGrace: number;
  events: Events<NodeEvents>;
  middleware: PerformMiddleware[];
  /** The `ThreadPool`. The test kit has none, and runs `defer` jobs on its own thread. */
  threads: { runChain(run: Run, args: AnyArgs): Promise<ChainOutput> } | undefined;
  /** From `saved-state.ts` and `set-aside.ts`, which use a `Run` in their turn. */
  readMessages(run: Run): Promise<MessageRead>;
  setAside(run: Run): void;
  /** Does a `ctx.enqueue` for the job `fromId`. */
  enqueue(fromId: string, name: string, args: unknown, options: ChildOptions): Promise<Receipt>;
  /** Throws if one of these children could never run. Undefined if any node may run them. */
  checkSpawns: ((children: NewJob[]) => void) | undefined;
  /** Those of all shards. Undefined if the storage has no throttles. */
  buffersToThrottle: ShardBuffer[] | undefined;
}

/** What a run tells the `Runner` whose slot it is in. */
export interface RunListener {
  deadlineSet(deadline: number): void;
  /** `report` is undefined if the job was taken from this node. */
  ended(run: Run, report: Report | undefined): void;
}

interface QueuedProgress {
  /** The buffer's `exchangeCount` when these were queued. Once that has moved on, they have been sent. */
  exchangeCount: number;
  count: number;
  last: Report & { type: 'progress' };
}

export class Run implements ContextHost {
  readonly job: ClaimedJob;
  /** The buffer of the job's shard, where its reports go. */
  readonly buffer: ShardBuffer;
  readonly services: RunServices;
  /** Undefined if the job's record is too damaged to name one. */
  readonly definition: Definition | undefined;
  readonly facts: AttemptFacts;
  readonly state = new AttemptState();
  readonly ctx: Context;
  readonly timeout: number;
  /** How the attempt will end, while it waits for its steps or its handler to stop. */
  pendingThrow: { thrown: unknown; args?: AnyArgs } | undefined;
  /** What the chain was given. */
  args: AnyArgs | undefined;
  /** While the chain runs inside middleware: rejects the innermost `next()`. */
  leaveChain: ((error: Error) => void) | undefined;
  /** What the job's `backoff` gave, so that it is asked once for an attempt. */
  backoffDelay: number | undefined;
  /** Called when `isHandlerRunning` turns false. */
  onHandlerStopped: (() => void) | undefined;

  readonly #listener: RunListener;
  #startedAt = 0;
  #deadline = Infinity;
  #decidedReport: Report | undefined;
  #error: Error | undefined;
  #ended = false;
  #isHandlerRunning = false;
  #hasReported = false;
  #hasStoredChildren = false;
  #abortReason: Error | undefined;
  /** Made when `ctx.signal` is first read, which most jobs never do. */
  #controller: AbortController | undefined;
  #progress: QueuedProgress | undefined;
  #hasNewMessage = false;
  #messageListener: (() => void) | undefined;

  constructor(
    job: ClaimedJob,
    definition: Definition | undefined,
    buffer: ShardBuffer,
    services: RunServices,
    listener: RunListener,
  ) {
    const { id, spec, enqueuedAt, status } = job;
    this.job = job;
    this.definition = definition;
    this.buffer = buffer;
    this.services = services;
    this.#listener = listener;
    this.timeout = spec.timeout ?? definition?.timeout ?? services.config.timeout;
    this.facts = {
      id,
      spec,
      enqueuedAt,
      scheduledFor: status?.slot,
      node: services.nodeName,
      attempt: (status?.failures ?? 0) + 1,
      input: status?.input,
      pausedStep: status?.pausedStep,
    };
    this.ctx = new Context(this, this.state);
  }

  /** Whether the chain runs on a worker thread. */
  get isDeferred(): boolean {
    return this.services.threads !== undefined && (this.job.spec.defer ?? this.definition?.defer) === true;
  }

  /** The fields that all of this run's events have. */
  get event(): RunEvent {
    const { id, spec, attempt, node } = this.facts;
    return { id, name: spec.name, queue: spec.queue, attempt, node };
  }

  /** By the node's clock, or 0 if the run has not started. */
  get startedAt(): number {
    return this.#startedAt;
  }

  /** By storage's clock. */
  get startedAtInStorage(): number {
    return this.job.status?.startedAt ?? this.#startedAt + this.buffer.clockOffset;
  }

  /** When the run times out, by the node's clock. */
  get deadline(): number {
    return this.#deadline;
  }

  /** The report that `decide` was last given. */
  get decidedReport(): Report | undefined {
    return this.#decidedReport;
  }

  /** What the attempt threw, if it did. */
  get error(): Error | undefined {
    return this.#error;
  }

  get abortReason(): Error | undefined {
    return this.#abortReason;
  }

  get ended(): boolean {
    return this.#ended;
  }

  /** Whether `report` has been called, after which storage no longer has the job as it was claimed. */
  get hasReported(): boolean {
    return this.#hasReported;
  }

  /** From the start until the chain and its steps have stopped, which may be after the run has ended. */
  get isHandlerRunning(): boolean {
    return this.#isHandlerRunning;
  }

  /** Its handler is running, and counts against a `concurrency` limit. */
  get needsPermit(): boolean {
    return this.#isHandlerRunning && this.definition?.limits?.concurrency !== undefined;
  }

  /** A step has stored children, in this attempt or an earlier one. */
  get hasStoredChildren(): boolean {
    return this.#hasStoredChildren || this.job.status?.generation !== undefined;
  }

  handlerStopped(): void {
    this.#isHandlerRunning = false;
    this.onHandlerStopped?.();
  }

  start(): void {
    this.#isHandlerRunning = true;
    this.#startedAt = this.services.clock.now();
    this.#setDeadline(this.#startedAt + this.timeout);
  }

  /** The run cannot time out until `restartTimeout` is called. */
  suspendTimeout(): void {
    this.#deadline = Infinity;
  }

  restartTimeout(timeout = this.timeout): void {
    // Its node may have stopped, and a new timer would keep the process alive for the whole timeout.
    if (!this.#ended) this.#setDeadline(this.services.clock.now() + timeout);
  }

  /**
   * Records how the attempt ends, before its errbacks and hooks run. If they outlast their time, or the node stops,
   * this report is the one that storage gets. A second call replaces the report, and gives them no more time.
   */
  decide(report: Report, error?: Error): void {
    if (!this.#decidedReport) this.#setDeadline(this.services.clock.now() + Math.max(this.timeout, MIN_HOOK_TIME));
    this.#decidedReport = report;
    this.#error = error;
  }

  /** Aborts `ctx.signal`. The first reason stands. */
  abort(reason: Error): void {
    if (this.#abortReason) return;
    this.#abortReason = reason;
    this.#controller?.abort(reason);
  }

  /** Frees the run's slot, and sends its last report. There is none if the job was taken from this node. */
  end(report: Report | undefined): void {
    if (this.#ended) return;
    this.#ended = true;
    this.#listener.ended(this, report);
  }

  /** Ends the run by handing the job back to storage, which uses no attempt. */
  release(): void {
    this.end({ id: this.job.id, type: 'release' });
  }

  /** Sends a report that does not end the run. */
  report(report: Report): void {
    this.#hasReported = true;
    this.buffer.addReport(report);
  }

  /** Storage says that the job has been sent a message. */
  messaged(): void {
    this.#hasNewMessage = true;
    this.#messageListener?.();
  }

  #setDeadline(deadline: number): void {
    this.#deadline = deadline;
    this.#listener.deadlineSet(deadline);
  }

  // The rest is the `ContextHost`.

  get settings(): ContextSettings {
    return this.services.settings;
  }

  signal(): AbortSignal {
    if (!this.#controller) {
      this.#controller = new AbortController();
      if (this.#abortReason) this.#controller.abort(this.#abortReason);
    }
    return this.#controller.signal;
  }

  throwIfAborted(): void {
    if (this.#abortReason) throw this.#abortReason;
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
    if (this.#ended) return;
    const { exchangeCount } = this.buffer;
    const queued = this.#progress?.exchangeCount === exchangeCount ? this.#progress : undefined;
    if (queued && queued.count >= MAX_QUEUED_PROGRESS) {
      queued.last.value = value;
    } else {
      const count = (queued?.count ?? 0) + 1;
      this.#progress = { exchangeCount, count, last: { id: this.job.id, type: 'progress', value } };
      this.report(this.#progress.last);
    }
    const { events } = this.services;
    if (events.hears('job:progress')) events.emit('job:progress', { ...this.event, value: decodeOrUndefined(value) });
  }

  measure(label: string, value: number): void {
    this.services.events.emit('job:measured', { ...this.event, label, value });
  }

  reportStep(step: StepRecord): void {
    if (step.state === 'running') this.#throwIfEnded(step);
    if (!this.#ended && !this.#abortReason) this.report({ id: this.job.id, type: 'step', step });
  }

  async saveStep(step: StepRecord, spawns: NewJob[]): Promise<void> {
    this.#throwIfEnded(step);
    if (spawns.length > 0) this.services.checkSpawns?.(spawns);
    this.#hasStoredChildren ||= spawns.length > 0;
    this.report({ id: this.job.id, type: 'step', step, spawns: spawns.length > 0 ? spawns : undefined });
    await this.buffer.flushed();
    if (this.#ended) this.throwIfAborted();
  }

  after(ms: number, callback: () => void): () => void {
    return this.services.clock.after(ms, callback);
  }

  whyCannotWait(): string | undefined {
    if (this.#abortReason) return undefined;
    if (!this.settings.hasWaits) return 'this storage lacks the feature waits';
    // The chain of a `defer` job has a `ctx` of its own, so this one is that of its hooks and middleware.
    const isInChain = this.#isHandlerRunning && !this.isDeferred && this.job.status?.state !== 'failed';
    return isInChain ? undefined : 'only a handler or a callback can wait, and only until it returns';
  }

  reportWait(step: StepRecord, reads?: string): void {
    if (!this.#ended) this.report({ id: this.job.id, type: 'step', step, reads });
  }

  readMessages(): Promise<MessageRead> {
    return this.services.readMessages(this);
  }

  onMessage(listener: () => void): void {
    this.#messageListener = listener;
    if (this.#hasNewMessage) listener();
  }

  setAside(): void {
    this.services.setAside(this);
  }

  #throwIfEnded({ label, state }: StepRecord): void {
    if (!this.#ended) return;
    this.throwIfAborted();
    const verb = state === 'running' ? 'began after its job ended' : 'ended after its job did';
    throw new JobReactorError('UNSUPPORTED', `the step ${show(label)} ${verb}; await each step`);
  }

  enqueue(name: string, args: unknown, options: ChildOptions): Promise<Receipt> {
    return this.services.enqueue(this.job.id, name, args, options);
  }
}
