// Not the globals, which a test runner's fake timers replace.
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
import { type Node, registry } from '../../node/index.ts';
import type { Runtime } from '../runtime/runtime.ts';
import type { EnqueueMiddleware } from '../enqueue/middleware.ts';
import { internalsOf, JR } from '../reactor.ts';
import { FakeClock } from './clock.ts';
import { TestRuntime } from './sandbox.ts';
import { readOptions } from './options.ts';
import { EnqueuedJobs, recordRuns } from './records.ts';
import { TestStorage } from './storage.ts';
import type { TestJob, TestOptions, TestReactor, TestRun } from './types.ts';

const internals = internalsOf(JR);
/** The kit that has `JR`, and the runtime to give back. */
let holder: { kit: TestKit; real: Runtime } | undefined;

export class TestKit implements TestReactor {
  readonly #clock: FakeClock;
  readonly #storage: TestStorage;
  readonly #runtime: TestRuntime;
  readonly #name: string;
  readonly #patience: number;
  readonly #enqueued = new EnqueuedJobs();
  readonly #runs: TestRun[] = [];
  readonly #changed = new Condition();
  readonly #undo: Array<() => void> = [];
  readonly #missed = new Set<string>();
  #node: Promise<Node> | undefined;
  #starting = false;
  #exchanges = 0;
  /** How many of the runs have been returned. */
  #returned = 0;
  /** `advance` has lost patience with the claims up to this one. */
  #hung = 0;
  #stopping: Promise<void> | undefined;

  constructor(options: TestOptions) {
    const { inline, now, patience, settings } = readOptions(options);
    const { name = 'test', ...shared } = settings;
    const { state } = internals;
    this.#name = name;
    this.#patience = patience;
    const clock = (this.#clock = new FakeClock(now));
    const storage = (this.#storage = new TestStorage(clock, {
      added: (job, twin) => this.#enqueued.add(job, twin, clock.now()),
      exchanged: () => {
        this.#exchanges++;
        this.#changed.changed();
      },
    }));
    const runtime = (this.#runtime = new TestRuntime(state, clock, storage, shared));
    const { maxPayloadBytes } = runtime.config();

    // Else one test that failed before its `stop` would fail all that follow.
    void holder?.kit.stop();
    holder = { kit: this, real: holder?.real ?? internals.runtime };
    internals.runtime = runtime;
    this.#undo.push(recordRuns(state.events, storage.claimed, this.#runs, maxPayloadBytes));
    if (!inline) return;
    const middleware: EnqueueMiddleware = ({ options: { period, cron } }, next) =>
      this.#runInline(next, (period ?? cron) !== undefined);
    state.enqueue.unshift(middleware);
    this.#undo.push(storage.openGate(), () => state.enqueue.splice(state.enqueue.indexOf(middleware), 1));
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
    return this.#working(() => this.#settle(0));
  }

  async advance(span: Duration): Promise<TestRun[]> {
    const target = this.#clock.now() + duration(span, 'advance');
    return this.#working(async () => {
      do {
        if (!(await this.#settle(this.#hung, this.#patience))) this.#hung = this.#storage.claims;
      } while (!this.#stopping && this.#clock.step(target));
    });
  }

  stop(): Promise<void> {
    const stop = async (): Promise<void> => {
      for (const undo of this.#undo.splice(0)) undo();
      // Only then is `JR` given back, so that what an aborted job enqueues stays here.
      await this.#runtime.stop();
      if (holder?.kit !== this) return;
      internals.runtime = holder.real;
      holder = undefined;
    };
    this.#stopping ??= stop();
    this.#changed.changed();
    return this.#stopping;
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.stop();
  }

  async #working(work: () => Promise<unknown>): Promise<TestRun[]> {
    if (this.#stopping) throw new JobReactorError('STOPPED', 'this test reactor has stopped; make another');
    const from = this.#returned;
    await this.#startNode();
    // Enqueues that nobody awaited land first, so that priorities count among them too.
    await this.#settle(Infinity);
    const shut = this.#storage.openGate();
    await work().finally(shut);
    await this.#reportUndefined();
    this.#returned = this.#runs.length;
    return this.#runs.slice(from);
  }

  /** It waits only for runs that start after it, so a job that enqueues another does not wait for itself. */
  async #runInline(store: () => Promise<Receipt>, recurs: boolean): Promise<Receipt> {
    const { claims } = this.#storage;
    const receipt = await store();
    // A job file may await `JR.schedule` as it loads, and the node waits for that file.
    if (this.#stopping || (recurs && this.#starting)) return receipt;
    await this.#startNode();
    await this.#settle(claims);
    await this.#reportUndefined();
    return receipt;
  }

  /** On demand, so that it has the settings that the test has made by then; and again after a `JR.stop()`. */
  async #startNode(): Promise<void> {
    if (!this.#node) {
      const forget = (): void => (this.#node = undefined);
      this.#starting = true;
      this.#node = this.#runtime.startNode({ name: this.#name }).finally(() => (this.#starting = false));
      this.#node.then((node) => node.stopped).then(forget, forget);
    }
    await this.#node.catch((error: unknown) => {
      if (!this.#stopping) throw error;
    });
  }

  /** Waits until nothing moves and the runs after claim number `since` have ended. False if those outlast `patience`. */
  async #settle(since: number, patience?: number): Promise<boolean> {
    let timer: NodeJS.Timeout | undefined;
    let awaited = since;
    let expired = false;
    const expire = (): void => {
      expired = true;
      this.#changed.changed();
    };
    try {
      while (!this.#stopping) {
        // After a whole turn, since signals and feedbacks travel as microtasks.
        await new Promise((resolve) => setImmediate(resolve));
        if (!this.#runtime.idle) continue;
        const latest = [...this.#storage.running.values()].at(-1)?.number ?? 0;
        if (latest <= since) break;
        // Each new run gets the whole of it, so a long line of short jobs is not taken for one that hangs.
        if (patience !== undefined && latest > awaited) {
          clearTimeout(timer);
          [awaited, expired, timer] = [latest, false, setTimeout(expire, patience)];
        }
        if (expired) return false;
        const exchanges = this.#exchanges;
        await this.#changed.until(() => this.#exchanges > exchanges || expired || this.#stopping !== undefined);
      }
      return true;
    } finally {
      clearTimeout(timer);
    }
  }

  /** In production such a job waits for a node that defines it. Here, a file was most likely not imported. */
  async #reportUndefined(): Promise<void> {
    for (const { name, state } of (await this.#storage.overview()).counts) {
      if (state !== 'ready' || registry.jobs.has(name) || this.#missed.has(name)) continue;
      this.#missed.add(name);
      const guess = nearest(name, registry.jobs.keys());
      const hint = guess ? `did you mean ${show(guess)}?` : 'import its file, or give testReactor a jobDirectory';
      this.#runtime.logFor().error({ job: name }, `the job ${show(name)} is not defined, so it has not run; ${hint}`);
    }
  }
}
