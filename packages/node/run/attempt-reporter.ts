// Tells people how each attempt ended: in the log, in `job:*` events, and in the tallies that storage keeps as history.
// The report that changes the job's state does not pass through here; the `Runner` gives that to the `ShardBuffer`.
import { decodeError, formatDuration, hasCode, loggable } from '../../core/index.ts';
import { addTally, emptyTally, type Report, type Tally } from '../../storage/index.ts';
import type { ShardBuffer } from '../exchange/shard-buffer.ts';
import type { NodeEvents, RunEndEvent } from '../types.ts';
import type { Run } from './run.ts';

export class AttemptReporter {
  /** By job name. */
  #tallies = new Map<string, Tally>();
  /** The names of the jobs that have had their one warning about a result that could not be stored. */
  readonly #warnedOfLostResult = new Set<string>();
  /** The job names of the last reports that do not carry their job. */
  readonly #names = new WeakMap<Report, string>();

  /** Returns the tallies that have gathered since the last call, if any have. */
  takeTallies(): Tally[] | undefined {
    if (this.#tallies.size === 0) return undefined;
    const tallies = [...this.#tallies.values()];
    this.#tallies = new Map();
    return tallies;
  }

  /** Takes back the tallies of an exchange that failed. */
  putBack(tallies: Tally[] = []): void {
    for (const tally of tallies) addTally(this.#tallyOf(tally.name), tally);
  }

  /** The attempt had ended here, but storage took the job away first, and so ignores `reports`. */
  overrule(buffer: ShardBuffer, id: string, reason: Error, reports: Report[]): void {
    buffer.markOverruled(id, reason);
    for (const report of reports) {
      if (report.type !== 'end' || report.ending.state === 'cancelled' || report.ending.uncounted) continue;
      const tally = this.#tallies.get(report.job?.spec.name ?? this.#names.get(report) ?? '');
      if (tally?.[report.ending.state]) tally[report.ending.state]--;
    }
  }

  /** `report` is undefined if the job was taken from this node. */
  attemptEnded(run: Run, report: Report | undefined): void {
    const { job, services } = run;
    const runMs = Math.max(services.clock.now() - run.startedAt, 0);
    const waitMs = Math.max(run.startedAtInStorage - job.readyAt, 0);
    if (report && run.hasReported) this.#names.set(report, job.spec.name);
    if (report && !isHandBack(report)) this.#tally(job.spec.name, report, waitMs, runMs);

    if (report?.type === 'end' && report.ending.state === 'completed') {
      this.#warnIfResultLost(run, report.ending.result);
      announceCompletion(run, waitMs, runMs);
    } else {
      announceOtherEnd(run, report, { ...run.event, waitMs, runMs });
    }
  }

  #tallyOf(name: string): Tally {
    let tally = this.#tallies.get(name);
    if (!tally) {
      tally = emptyTally(name);
      this.#tallies.set(name, tally);
    }
    return tally;
  }

  #tally(name: string, report: Report, waitMs: number, runMs: number): void {
    const tally = this.#tallyOf(name);
    if (report.type === 'end' && report.ending.state !== 'cancelled' && !report.ending.uncounted)
      tally[report.ending.state]++;
    else if ((report.type === 'retry' || report.type === 'pause') && report.attempt) tally.retried++;
    tally.runs++;
    tally.waitSum += waitMs;
    tally.runSum += runMs;
    tally.waitMax = Math.max(tally.waitMax, waitMs);
    tally.runMax = Math.max(tally.runMax, runMs);
  }

  /** A result that could not be encoded is stored as `?` and the reason; see `lostResult`. */
  #warnIfResultLost({ job, ctx }: Run, result: string | undefined): void {
    if (!result?.startsWith('?') || this.#warnedOfLostResult.has(job.spec.name)) return;
    this.#warnedOfLostResult.add(job.spec.name);
    ctx.log.warn(`the job completed, but its result is not kept: ${decodeError(result.slice(1)).message}`);
  }
}

function isHandBack(report: Report): boolean {
  return report.type === 'release' || (report.type === 'retry' && report.keepsTurn === true);
}

/** Most jobs end here, so it builds nothing unless the log or a listener wants it. */
function announceCompletion(run: Run, waitMs: number, runMs: number): void {
  const { job, services } = run;
  if (services.logsDebug) services.log.debug({ job: job.spec.name, id: job.id, runMs }, 'job completed');
  if (!services.events.hears('job:completed') && !services.events.hears('job:cancelled')) return;
  // A spread that adds fields is slow enough to show in the cost of a job.
  const { id, name, queue, attempt, node } = run.event;
  emitWhenStored(run, 'job:completed', { id, name, queue, attempt, node, waitMs, runMs, result: run.state.result });
}

/** A retry or a pause has an `attempt` if it follows a failure, and none if the job asked for it. */
function announceOtherEnd(run: Run, report: Report | undefined, event: RunEndEvent): void {
  const { ctx } = run;
  const error = run.error!;
  if (report && isHandBack(report)) {
    ctx.log.info('job handed back');
  } else if (report?.type === 'retry' && report.wait) {
    const { labels, until } = report.wait;
    if (run.services.logsDebug) ctx.log.debug('job set aside in a wait');
    emitWhenStored(run, 'job:waiting', { ...event, labels, until: until === undefined ? undefined : new Date(until) });
  } else if (report?.type === 'retry') {
    // Making a job's logger and describing its error cost more than the rest of a retry, so the level is asked first.
    if (report.attempt && run.services.log.isLevelEnabled?.('warn') !== false)
      ctx.log.warn(loggable(error), `job failed; retrying in ${formatDuration(report.delay)}`);
    emitWhenStored(run, 'job:retrying', { ...event, error, delayMs: report.delay });
  } else if (report?.type === 'pause') {
    if (report.attempt) ctx.log.warn(loggable(error), 'job paused');
    else ctx.log.info('job paused');
    emitWhenStored(run, 'job:paused', { ...event, reason: report.reason });
  } else if (report?.type === 'end' && report.ending.state === 'failed') {
    ctx.log.error(loggable(error), 'job failed');
    emitWhenStored(run, 'job:failed', { ...event, error });
  } else if (!report && !hasCode(run.abortReason, 'JOB_CANCELLED')) {
    // Any other reason is a failure that storage decided on, which `storage-failures.ts` announces.
    if (hasCode(run.abortReason, 'LEASE_LOST')) ctx.log.warn('job lost with the lease');
  } else {
    ctx.log.info('job cancelled');
    emitWhenStored(run, 'job:cancelled', event);
  }
}

/**
 * A listener may resume, retry or look up the job, so the event waits until storage has the outcome. If storage turns
 * out to have ended the job in another way, the event is that of a cancel, or there is none.
 */
function emitWhenStored<Event extends keyof NodeEvents>(
  run: Run,
  event: Event,
  detail: NodeEvents[Event] & RunEndEvent,
): void {
  const { events } = run.services;
  if (!events.hears(event) && !events.hears('job:cancelled')) return;
  void run.buffer.flushed().then(() => {
    const overruledBy = run.buffer.overruledBy(detail.id);
    if (!overruledBy) events.emit(event, detail);
    else if (hasCode(overruledBy, 'JOB_CANCELLED'))
      events.emit('job:cancelled', { ...run.event, waitMs: detail.waitMs, runMs: detail.runMs });
  });
}
