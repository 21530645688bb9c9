// The node's slots, of which there are `concurrency`. It gives each claimed job a slot and a `Run`, starts it, watches
// its deadline, and puts its last report in its shard's buffer.
import { Alarm, HighTurnoverMap, Condition, inCleanContext, JobReactorError } from '../../core/index.ts';
import type { ClaimedJob, Report } from '../../storage/index.ts';
import { Gatherer } from '../batch/gatherer.ts';
import type { DefinitionSet } from '../definitions/definition-set.ts';
import type { ShardBuffer } from '../exchange/shard-buffer.ts';
import type { AttemptReporter } from './attempt-reporter.ts';
import { timeOut } from './failure.ts';
import { perform } from './perform.ts';
import { Run, type RunListener, type RunServices } from './run.ts';
import { StoppingRuns } from './stopping.ts';
import { isSuspect, SuspectQueue } from './suspects.ts';

export interface RunnerOptions {
  services: RunServices;
  definitions: DefinitionSet;
  buffers: ShardBuffer[];
  reporter: AttemptReporter;
  /** Storage has the feature `transitions`. */
  hasTransitions: boolean;
  /** Called before a job starts whose timeout is longer than `longestTimeout()` last said. */
  onLongerTimeout: (timeout: number) => void;
}

export function leaseLostError(): Error {
  return new JobReactorError('LEASE_LOST', 'this node lost its lease, so the job runs elsewhere');
}

export class Runner {
  readonly gatherer: Gatherer;
  readonly #options: RunnerOptions;
  /** For each shard, its runs by job id. */
  readonly #runsByShard: Array<HighTurnoverMap<string, Run>>;
  readonly #suspects: SuspectQueue;
  /** One timer for the earliest deadline of all the runs. */
  readonly #deadlineAlarm: Alarm;
  readonly #emptied = new Condition();
  readonly #stopping = new StoppingRuns(() => this.#emptied.changed());
  readonly #runListener: RunListener = {
    deadlineSet: (deadline) => this.#deadlineAlarm.by(deadline),
    ended: (run, report) => this.#runEnded(run, report),
  };
  #accepting = false;
  #running = 0;
  #totalAdmitted = 0;
  #longestTimeout = 0;

  constructor(options: RunnerOptions) {
    const { clock, config } = options.services;
    this.#options = options;
    this.#runsByShard = options.buffers.map(() => new HighTurnoverMap());
    this.#suspects = new SuspectQueue({
      clock,
      concurrency: config.concurrency,
      mayShare: options.hasTransitions,
      running: () => this.#running,
      start: (runs) => this.#startRuns(runs),
      opened: () => options.buffers.forEach((buffer) => buffer.requestClaim()),
    });
    this.gatherer = new Gatherer({
      clock,
      buffers: options.buffers,
      takesJobs: () => this.freeSlots > 0 && !this.#suspects.active,
    });
    this.#deadlineAlarm = new Alarm(clock, () => this.#timeOutOverdue());
  }

  /** True between `startAccepting` and `stopAccepting`. */
  get accepting(): boolean {
    return this.#accepting;
  }

  /** How many slots are taken, by jobs that have started or are about to. */
  get running(): number {
    return this.#running;
  }

  /** How many more jobs the node would take now. */
  get freeSlots(): number {
    if (!this.#accepting) return 0;
    if (this.#suspects.active) return this.#suspects.urgentSlots;
    return Math.max(this.#options.services.config.concurrency - this.#running, 0);
  }

  /** Set while crash suspects leave the free slots only to jobs of this priority, or a better one. */
  get worstPriority(): number | undefined {
    return this.#suspects.active ? this.#suspects.urgentPriority : undefined;
  }

  /** Some claimed jobs are waiting their turn as suspects, or for a suspect. */
  get hasUnbegun(): boolean {
    return this.#suspects.holdsRuns;
  }

  get stopGrace(): number {
    return this.#options.services.stopGrace;
  }

  /** How many jobs it has ever taken. */
  get totalAdmitted(): number {
    return this.#totalAdmitted;
  }

  startAccepting(): void {
    this.#accepting = true;
  }

  /** From here on, a job that has not started is handed back. */
  stopAccepting(): void {
    this.#accepting = false;
    this.#suspects.releaseWaiting();
    this.gatherer.review();
  }

  /** Gives a slot to each job of a claim. Returns the runs to pass to `start`, which leave out any crash suspects. */
  admit(buffer: ShardBuffer, jobs: ClaimedJob[]): Run[] {
    const { services, definitions } = this.#options;
    const runsById = this.#runsByShard[buffer.index]!;
    const runs: Run[] = [];
    this.#totalAdmitted += jobs.length;
    for (const job of jobs) {
      // The job is running here already, so storage has lost track of that run, as it may in a failover.
      if (runsById.get(job.id))
        this.revoke(buffer, job.id, new JobReactorError('LEASE_LOST', 'storage handed the job out again'));
      const defined = definitions.get(job.spec.name);
      const definition = defined?.batch ? this.gatherer.adapt(defined) : defined;
      const run = new Run(job, definition, buffer, services, this.#runListener);
      if (definition?.batch) this.gatherer.runAdmitted(run);
      runsById.set(job.id, run);
      this.#running++;
      if (isSuspect(job)) this.#suspects.add(run);
      else runs.push(run);
    }
    this.gatherer.review();
    return runs;
  }

  /** Starts these runs, and any suspects whose turn it is. */
  start(runs: Run[]): void {
    this.#suspects.startBeside(runs);
  }

  /** The jobs that were taken from this node, and still need their permits. */
  stoppingIds(buffer: ShardBuffer): string[] {
    return this.#stopping.idsIn(buffer);
  }

  /** Tells these jobs' runs that they have been sent messages. */
  messaged(buffer: ShardBuffer, ids: string[]): void {
    for (const id of ids) this.#runsByShard[buffer.index]!.get(id)?.messaged();
  }

  hasRuns(buffer: ShardBuffer): boolean {
    return this.#runsByShard[buffer.index]!.size > 0;
  }

  /** The jobs that storage should list as this node's: those that run, and those whose reports are still unsent. */
  ownedIds(buffer: ShardBuffer): string[] {
    return [...this.#runsByShard[buffer.index]!.keys(), ...buffer.reportedIds()];
  }

  /** Ends the run of a job that is no longer this node's, with no report. `sent` are reports that storage ignored. */
  revoke(buffer: ShardBuffer, id: string, reason: Error, sent: Report[] = []): void {
    // If this node claims the job again, storage would take the old run's reports for the new run's.
    const unsent = buffer.discardReportsOf(id);
    const run = this.#runsByShard[buffer.index]!.get(id);
    if (!run) {
      const reports = [...sent.filter((report) => report.id === id), ...unsent];
      return this.#options.reporter.overrule(buffer, id, reason, reports);
    }
    if (this.#options.hasTransitions) this.#stopping.add(run);
    run.abort(reason);
    run.end(undefined);
  }

  revokeAll(buffer: ShardBuffer, reason: Error, sent: Report[]): void {
    for (const id of new Set([...this.ownedIds(buffer), ...sent.map((report) => report.id)]))
      this.revoke(buffer, id, reason, sent);
  }

  /** The longest timeout among the jobs that run now. */
  longestTimeout(): number {
    this.#longestTimeout = this.runs().reduce((longest, run) => Math.max(longest, run.timeout), 0);
    return this.#longestTimeout;
  }

  runs(): Run[] {
    return this.#runsByShard.flatMap((runsById) => runsById.values());
  }

  /** Resolves once no slot is taken, and no cancelled handler holds a permit. */
  emptied(): Promise<void> {
    return this.#emptied.until(() => this.#running === 0 && this.#stopping.empty);
  }

  /**
   * Ends every run. One that is only waiting for its errbacks or hooks keeps its outcome; the rest are handed back. If a
   * handler with a limit is still running, its job keeps its permit for `graceLeft` more.
   */
  close(graceLeft: number): void {
    const keepsPermits = this.#options.hasTransitions && graceLeft > 0;
    for (const run of this.runs()) {
      if (run.decidedReport) run.end(run.decidedReport);
      else if (keepsPermits && run.needsPermit)
        run.end({ id: run.job.id, type: 'retry', delay: graceLeft, keepsTurn: true });
      else run.release();
    }
    this.#deadlineAlarm.clear();
    this.#suspects.close();
    this.#stopping.close();
  }

  #startRuns(runs: Run[]): void {
    for (const run of runs) {
      if (this.#accepting) inCleanContext(this.#startRun, run);
      else run.release();
    }
  }

  readonly #startRun = (run: Run): void => {
    if (run.ended) return;
    run.start();
    if (run.timeout > this.#longestTimeout) {
      this.#longestTimeout = run.timeout;
      this.#options.onLongerTimeout(run.timeout);
    }
    const { events } = this.#options.services;
    if (events.hears('job:started')) events.emit('job:started', run.event);
    void perform(run);
  };

  #runEnded(run: Run, report: Report | undefined): void {
    const { buffer, job } = run;
    const { reporter, hasTransitions } = this.#options;
    this.#running--;
    this.#runsByShard[buffer.index]!.delete(job.id);

    // The job as it was claimed spares storage a read, unless an earlier report has changed it there.
    if (report?.type === 'end' || report?.type === 'retry') report.job = run.hasReported ? undefined : job;
    const isParent = report?.type === 'end' && (report.spawns !== undefined || run.hasStoredChildren);
    if (isParent && report.ending.state === 'completed' && hasTransitions) report.ending.uncounted = true;
    if (report) buffer.addReport(report);
    else buffer.requestClaim();
    if (run.startedAt > 0) reporter.attemptEnded(run, report);

    if (run.definition?.batch) this.gatherer.runEnded(run);
    this.#suspects.runEnded(run);
    if (this.#running === 0) this.#emptied.changed();
  }

  #timeOutOverdue(): void {
    const now = this.#options.services.clock.now();
    for (const run of this.runs()) {
      if (run.deadline <= now) inCleanContext(timeOut, run);
      if (!run.ended) this.#deadlineAlarm.by(run.deadline);
    }
  }
}
