// Tells people how each attempt ended: in the log, in `job:*` events, and in the tallies that storage keeps as history.
// The report that changes the job's state does not pass through here; the `Runner` gives that to the `ShardBuffer`.
import { decodeError, formatDuration, hasCode, loggable } from '../../core/index.ts';
import { emptyTally, type Report, type Tally } from '../../storage/index.ts';
import type { NodeEvents, RunEndEvent } from '../types.ts';
import type { Run } from './run.ts';

export class AttemptReporter {
  /** By job name. */
  #tallies = new Map<string, Tally>();
  /** The names of the jobs that have had their one warning about a result that could not be stored. */
  readonly #warnedOfLostResult = new Set<string>();

  /** Returns the tallies that have gathered since the last call, if any have. */
  takeTallies(): Tally[] | undefined {
    if (this.#tallies.size === 0) return undefined;
    const tallies = [...this.#tallies.values()];
    this.#tallies = new Map();
    return tallies;
  }

  /** `report` is undefined if the job was taken from this node. */
  attemptEnded(run: Run, report: Report | undefined): void {
    const { job, services } = run;
    const runMs = Math.max(services.clock.now() - run.startedAt, 0);
    const waitMs = Math.max(run.startedAtInStorage - job.readyAt, 0);
    if (report && report.type !== 'release') this.#tally(job.spec.name, report, waitMs, runMs);

    if (report?.type === 'end' && report.ending.state === 'completed') {
      this.#warnIfResultLost(run, report.ending.result);
      announceCompletion(run, waitMs, runMs);
    } else {
      announceOtherEnd(run, report, { ...run.event, waitMs, runMs });
    }
  }

  #tally(name: string, report: Report, waitMs: number, runMs: number): void {
    let tally = this.#tallies.get(name);
    if (!tally) {
      tally = emptyTally(name);
      this.#tallies.set(name, tally);
    }
    if (report.type === 'end' && report.ending.state !== 'cancelled') tally[report.ending.state]++;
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

/** Most jobs end here, so it builds nothing unless the log or a listener wants it. */
function announceCompletion(run: Run, waitMs: number, runMs: number): void {
  const { job, services } = run;
  if (services.logsDebug) services.log.debug({ job: job.spec.name, id: job.id, runMs }, 'job completed');
  if (services.events.hears('job:completed'))
    emitWhenStored(run, 'job:completed', { ...run.event, waitMs, runMs, result: run.state.result });
}

/** A retry or a pause has an `attempt` if it follows a failure, and none if the job asked for it. */
function announceOtherEnd(run: Run, report: Report | undefined, event: RunEndEvent): void {
  const { ctx } = run;
  const error = run.error!;
  if (report?.type === 'retry') {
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
  } else if (report?.type === 'release') {
    ctx.log.info('job handed back');
  } else if (!report && !hasCode(run.abortReason, 'JOB_CANCELLED')) {
    ctx.log.warn('job lost with the lease');
  } else {
    ctx.log.info('job cancelled');
    emitWhenStored(run, 'job:cancelled', event);
  }
}

/** A listener may resume, retry or look up the job, so the event waits until storage has the outcome. */
function emitWhenStored<Event extends keyof NodeEvents>(
  { services, buffer }: Run,
  event: Event,
  detail: NodeEvents[Event],
): void {
  if (services.events.hears(event)) void buffer.flushed().then(() => services.events.emit(event, detail));
}
