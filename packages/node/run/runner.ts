import { Alarm, Condition, JobReactorError, SUSPECT_CRASHES } from '../../core/index.ts';
import type { ClaimedJob, Report } from '../../storage/index.ts';
import { registry } from '../definitions/registry.ts';
import type { AttemptReporter } from './attempt-reporter.ts';
import { timeOut } from './failure.ts';
import { perform } from './perform.ts';
import type { ShardBuffer } from '../exchange/shard-buffer.ts';
import { Run, type RunListener, type RunServices } from './run.ts';

/** How long a suspect waits for the node's other jobs to end before it runs beside those that are left. */
const SOLO_PATIENCE = 10_000;

/** The node's slots, and the runs in them. */
export class Runner {
  readonly changed = new Condition();
  running = 0;
  /** How many jobs it has ever taken. */
  admitted = 0;
  accepting = true;
  /** Called with the timeout of a job that is about to start, if it may be the longest. */
  onLongerTimeout: ((timeout: number) => void) | undefined;

  readonly #services: RunServices;
  readonly #buffers: ShardBuffer[];
  readonly #reporter: AttemptReporter;
  readonly #deadlines: Alarm;
  /** Jobs that have been through crashes. They run one at a time, on a node that takes nothing else meanwhile. */
  readonly #suspects: Run[] = [];
  readonly #patience: Alarm;
  readonly #listener: RunListener = {
    deadlineSet: (deadline) => this.#deadlines.by(deadline),
    ended: (run, report) => this.#ended(run, report),
  };
  #solo: Run | undefined;
  #longestTimeout = 0;

  constructor(services: RunServices, buffers: ShardBuffer[], reporter: AttemptReporter) {
    this.#services = services;
    this.#buffers = buffers;
    this.#reporter = reporter;
    this.#deadlines = new Alarm(services.clock, () => this.#checkDeadlines());
    this.#patience = new Alarm(services.clock, () => this.#nextSuspect(true));
  }

  get free(): number {
    return this.accepting && !this.#solo && this.#suspects.length === 0
      ? Math.max(this.#services.config.concurrency - this.running, 0)
      : 0;
  }

  get runs(): Run[] {
    return this.#buffers.flatMap((buffer) => buffer.runs.values());
  }

  /** Takes slots for jobs that were just claimed. They start with `start`, once their receipts have left. */
  admit(buffer: ShardBuffer, jobs: ClaimedJob[]): Run[] {
    const runs: Run[] = [];
    this.admitted += jobs.length;
    for (const job of jobs) {
      // Storage has lost track of the earlier run, as after a failover.
      if (buffer.runs.get(job.id))
        buffer.revoke(job.id, new JobReactorError('LEASE_LOST', 'storage handed the job out again'));
      const run = new Run(job, registry.jobs.get(job.spec.name), buffer, this.#services, this.#listener);
      buffer.runs.set(job.id, run);
      this.running++;
      if (job.status && (job.status.crashes ?? 0) >= SUSPECT_CRASHES && job.status.doomed === undefined)
        this.#suspects.push(run);
      else runs.push(run);
    }
    return runs;
  }

  start(runs: Run[]): void {
    for (const run of runs) {
      if (this.accepting) this.#start(run);
      else run.end({ id: run.job.id, type: 'release' });
    }
    if (this.#suspects.length > 0) this.#nextSuspect(false);
  }

  /** Works the figure out afresh, so that it can fall. */
  longestTimeout(): number {
    return (this.#longestTimeout = this.runs.reduce((longest, run) => Math.max(longest, run.timeout), 0));
  }

  stopAccepting(): void {
    this.accepting = false;
    for (const run of this.#suspects.splice(0)) run.end({ id: run.job.id, type: 'release' });
  }

  /** Hands back what is still running, unless its fate is already settled. */
  releaseAll(): void {
    for (const run of this.runs) run.end(run.decidedReport ?? { id: run.job.id, type: 'release' });
    this.#deadlines.clear();
    this.#patience.clear();
  }

  #start(run: Run): void {
    if (run.ended) return;
    const { events } = this.#services;
    run.start();
    if (run.timeout > this.#longestTimeout) this.onLongerTimeout?.((this.#longestTimeout = run.timeout));
    if (events.hears('job:started')) events.emit('job:started', run.event);
    void perform(run);
  }

  #ended(run: Run, report: Report | undefined): void {
    const { buffer, job } = run;
    this.running--;
    buffer.runs.delete(job.id);
    if (report?.type === 'end' || report?.type === 'retry') report.job = run.hasReported ? undefined : job;
    if (report) buffer.addReport(report);
    else buffer.requestClaim();
    if (run.startedAt > 0) this.#reporter.attemptEnded(run, report);
    if (run === this.#solo) {
      this.#solo = undefined;
      for (const each of this.#buffers) each.requestClaim();
    }
    if (this.#suspects.length > 0) this.#nextSuspect(false);
    if (this.running === 0) this.changed.changed();
  }

  #checkDeadlines(): void {
    const now = this.#services.clock.now();
    for (const run of this.runs) {
      if (run.deadline <= now) timeOut(run);
      if (!run.ended) this.#deadlines.by(run.deadline);
    }
  }

  #nextSuspect(impatient: boolean): void {
    const suspects = this.#suspects;
    suspects.splice(0, Infinity, ...suspects.filter((run) => !run.ended));
    if (this.#solo || suspects.length === 0) return;
    if (this.running > suspects.length && !impatient)
      return this.#patience.by(this.#services.clock.now() + SOLO_PATIENCE);
    this.#patience.clear();
    const run = (this.#solo = suspects.shift()!);
    // Storage must know which job it was before that job gets its chance to end this process.
    run.report({ id: run.job.id, type: 'solo' });
    void run.buffer.flushed().then(() => this.start([run]));
  }
}
