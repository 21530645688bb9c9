// What `testReactor` returns. It swaps the runtime of `JR` for one with a fake clock and a storage that lets jobs be
// claimed only during `drain` and `advance`.
//
// Timers are imported, since a test runner's fake timers replace the global ones.
import { clearTimeout, setImmediate, setTimeout } from 'node:timers';
import {
  check,
  Condition,
  type Duration,
  duration,
  isRecord,
  JobReactorError,
  nearest,
  type Receipt,
  show,
} from '../../core/index.ts';
import type { Gatherer, Node } from '../../node/index.ts';
import type { EnqueueMiddleware } from '../enqueue/middleware.ts';
import { JR } from '../reactor.ts';
import { internalsOf } from '../runtime/internals.ts';
import { Runtime } from '../runtime/runtime.ts';
import { FakeClock } from './clock.ts';
import { readOptions } from './options.ts';
import { EndedRuns, EnqueuedJobs } from './records.ts';
import { testSandbox, withinNodeStart } from './sandbox.ts';
import { TestStorage } from './storage.ts';
import type { TestJob, TestOptions, TestReactor, TestRun } from './types.ts';

const internals = internalsOf(JR);
/** The kit that has taken `JR` over, and the runtime to give back. */
let takeover: { kit: TestKit; realRuntime: Runtime } | undefined;

export class TestKit implements TestReactor {
  readonly #clock: FakeClock;
  readonly #storage: TestStorage;
  readonly #runtime: Runtime;
  readonly #nodeName: string;
  readonly #patience: number;
  readonly #enqueued = new EnqueuedJobs();
  readonly #runs = new EndedRuns();
  readonly #progress = new Condition();
  readonly #cleanups: Array<() => void> = [];
  /** The job names that have been logged as not defined. */
  readonly #reportedNames = new Set<string>();
  #node: Promise<Node> | undefined;
  #gatherer: Gatherer | undefined;
  #nodeIsStarting = false;
  /** Counts what may let `#settle` end: an exchange, or jobs that begin to wait in a batch. */
  #changeCount = 0;
  /** `advance` no longer waits for the runs up to this claim number, since they outlasted its patience. */
  #lastHungClaim = 0;
  #stopping: Promise<void> | undefined;

  constructor(options: TestOptions) {
    const { inline, now, patience, settings } = readOptions(options);
    const { name = 'test', ...sharedSettings } = settings;
    const { state } = internals;
    this.#nodeName = name;
    this.#patience = patience;
    this.#clock = new FakeClock(now);
    this.#storage = new TestStorage(this.#clock, {
      added: (job, duplicateOf) => this.#enqueued.add(job, duplicateOf, this.#clock.now()),
      exchanged: () => this.#noteChange(),
    });
    this.#runtime = new Runtime(state, testSandbox(this.#clock, this.#storage, sharedSettings));
    // This throws if the settings contradict each other, so it comes before `JR` is touched.
    const { maxPayloadBytes } = this.#runtime.config();

    // Stop a kit that was left running. Else one test that failed before its `stop` would fail all that follow.
    void takeover?.kit.stop();
    takeover = { kit: this, realRuntime: takeover?.realRuntime ?? internals.runtime };
    internals.runtime = this.#runtime;
    this.#cleanups.push(this.#runs.record(state.events, this.#storage, maxPayloadBytes));
    if (inline) this.#runJobsInline(state.enqueueMiddleware);
  }

  enqueued(job?: string | { readonly name: string }): TestJob[] {
    const name = isRecord(job) ? job.name : job;
    return this.#enqueued.list(job === undefined ? undefined : check.text(name, 'the job name'));
  }

  clear(): void {
    this.#enqueued.clear();
  }

  now(): Date {
    return new Date(this.#clock.now());
  }

  drain(): Promise<TestRun[]> {
    return this.#letJobsRun(() => this.#finishRuns(0));
  }

  async advance(span: Duration): Promise<TestRun[]> {
    const target = this.#clock.now() + duration(span, 'advance');
    return this.#letJobsRun(async () => {
      do {
        const settled = await this.#settle(this.#lastHungClaim, this.#patience);
        if (!settled) this.#lastHungClaim = this.#storage.claimCount;
      } while (!this.#stopping && this.#clock.step(target));
    });
  }

  stop(): Promise<void> {
    this.#stopping ??= this.#stop();
    this.#progress.changed();
    return this.#stopping;
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.stop();
  }

  async #stop(): Promise<void> {
    for (const cleanup of this.#cleanups.splice(0)) cleanup();
    // `JR` is given back only after the node has stopped, so that what an aborted job enqueues stays in the test.
    await this.#runtime.stop();
    if (takeover?.kit !== this) return;
    internals.runtime = takeover.realRuntime;
    takeover = undefined;
  }

  /** Lets the node claim jobs until `wait` resolves. Returns the runs that no earlier call has. */
  async #letJobsRun(wait: () => Promise<unknown>): Promise<TestRun[]> {
    if (this.#stopping) throw new JobReactorError('STOPPED', 'this test reactor has stopped; make another');
    const firstNewMoment = this.#runs.returned;
    await this.#startNode();
    // Let enqueues that nobody awaited be stored before any claim, so that priorities count among them too.
    await this.#settle(Infinity);
    const stopClaims = this.#storage.allowClaims();
    await wait().finally(stopClaims);
    await this.#reportUndefinedJobs();
    return this.#runs.since(firstNewMoment);
  }

  /**
   * Allows claims for good, and puts a middleware outermost that makes each enqueue wait for the runs that it leads to.
   */
  #runJobsInline(middlewares: EnqueueMiddleware[]): void {
    const waitForRuns: EnqueueMiddleware = ({ options: { period, cron } }, next) =>
      this.#storeAndRun(next, (period ?? cron) !== undefined);
    middlewares.unshift(waitForRuns);
    this.#cleanups.push(this.#storage.allowClaims());
    this.#cleanups.push(() => middlewares.splice(middlewares.indexOf(waitForRuns), 1));
  }

  async #storeAndRun(store: () => Promise<Receipt>, recurs: boolean): Promise<Receipt> {
    // Only later claims are waited for, so a job that enqueues another does not wait for itself.
    const claimsBefore = this.#storage.claimCount;
    const receipt = await store();
    // A job file or a start hook may await an enqueue, while the node's start waits for that file or hook.
    const mayHoldUpStart = this.#nodeIsStarting && (recurs || withinNodeStart.getStore());
    if (this.#stopping || mayHoldUpStart) return receipt;
    await this.#startNode();
    await this.#finishRuns(claimsBefore);
    await this.#reportUndefinedJobs();
    return receipt;
  }

  /**
   * The node starts on demand, so that it has the settings that the test has made by then, and again after `JR.stop()`.
   */
  async #startNode(): Promise<void> {
    if (!this.#node) {
      const forget = (): void => {
        this.#node = undefined;
      };
      this.#nodeIsStarting = true;
      this.#node = this.#runtime.startNode({ name: this.#nodeName }).finally(() => {
        this.#nodeIsStarting = false;
      });
      this.#node.then((node) => node.stopped).then(forget, forget);
    }
    const node = await this.#node.catch((error: unknown) => {
      if (!this.#stopping) throw error;
    });
    this.#gatherer = node?.gatherer;
    if (this.#gatherer) this.#gatherer.onWaiting = () => this.#noteChange();
  }

  #noteChange(): void {
    this.#changeCount++;
    this.#progress.changed();
  }

  /** Settles with the clock standing still, so a batch that is not full must go without its `wait`. */
  async #finishRuns(afterClaim: number): Promise<void> {
    // A batch first takes in all the jobs that are ready.
    await this.#settle(afterClaim);
    if (this.#gatherer?.waitingIds().size) await this.#gatherer.skipWaitDuring(this.#settle(afterClaim));
  }

  /**
   * Waits until the runtime is idle, and every run whose claim number is above `afterClaim` has ended or waits in a
   * batch for the clock. Returns false if those runs outlast `patience`, in real time.
   */
  async #settle(afterClaim: number, patience?: number): Promise<boolean> {
    let timer: NodeJS.Timeout | undefined;
    let timedClaim = afterClaim;
    let outOfPatience = false;
    const losePatience = (): void => {
      outOfPatience = true;
      this.#progress.changed();
    };
    try {
      while (!this.#stopping) {
        // Wait a whole turn of the event loop, since signals and feedbacks travel as microtasks.
        await new Promise((resolve) => setImmediate(resolve));
        if (!this.#runtime.idle) continue;
        const waiting = this.#gatherer?.waitingIds();
        const latestClaim =
          [...this.#storage.running.values()].findLast(({ job }) => !waiting?.has(job.id))?.number ?? 0;
        if (latestClaim <= afterClaim) break;
        // Each new run restarts the timer, so that a long line of short jobs is not taken for one that hangs.
        if (patience !== undefined && latestClaim > timedClaim) {
          clearTimeout(timer);
          timer = setTimeout(losePatience, patience);
          timedClaim = latestClaim;
          outOfPatience = false;
        }
        if (outOfPatience) return false;
        const changesBefore = this.#changeCount;
        await this.#progress.until(
          () => this.#changeCount > changesBefore || outOfPatience || this.#stopping !== undefined,
        );
      }
      return true;
    } finally {
      clearTimeout(timer);
    }
  }

  /** In production such a job waits for a node that defines it. In a test, its file was most likely not imported. */
  async #reportUndefinedJobs(): Promise<void> {
    const { definitions } = internals.state;
    for (const { name, state } of (await this.#storage.overview()).counts) {
      if (state !== 'ready' || definitions.get(name) || this.#reportedNames.has(name)) continue;
      this.#reportedNames.add(name);
      const known = definitions.all().map((definition) => definition.name);
      const guess = nearest(name, known);
      const hint = guess ? `did you mean ${show(guess)}?` : 'import its file, or give testReactor a jobDirectory';
      this.#runtime.logger().error({ job: name }, `the job ${show(name)} is not defined, so it has not run; ${hint}`);
    }
  }
}
