// What the end of an attempt means for history, the log and listeners.
import { decodeError, formatDuration, hasCode, loggable } from '../../core/index.ts';
import { emptyTally, type Report, type Tally } from '../../storage/index.ts';
import type { Run } from './run.ts';
import type { NodeEvents, RunEndEvent } from '../types.ts';

/** A listener may resume, retry or look up the job, so storage must have its outcome by then. */
function emitWhenStored<Event extends keyof NodeEvents>(
  { services, buffer }: Run,
  event: Event,
  detail: NodeEvents[Event],
): void {
  if (services.events.hears(event)) void buffer.flushed().then(() => services.events.emit(event, detail));
}

export class AttemptReporter {
  #tallies = new Map<string, Tally>();
  readonly #warned = new Set<string>();

  /** Those gathered since the last call. */
  takeTallies(): Tally[] | undefined {
    if (this.#tallies.size === 0) return undefined;
    const tallies = [...this.#tallies.values()];
    this.#tallies = new Map();
    return tallies;
  }

  record(run: Run, report: Report | undefined): void {
    const { job, services } = run;
    const runMs = Math.max(services.clock.now() - run.startedAt, 0);
    const waitMs = Math.max(run.startedAtInStorage - job.readyAt, 0);
    if (report && report.type !== 'release') this.#tally(job.spec.name, report, waitMs, runMs);

    if (report?.type !== 'end' || report.ending.state !== 'completed')
      return this.#announce(run, report, { ...run.event, waitMs, runMs });
    if (report.ending.result?.startsWith('?')) this.#warnOfLostResult(run, report.ending.result);
    if (services.debug) services.log.debug({ job: job.spec.name, id: job.id, runMs }, 'job completed');
    if (services.events.hears('job:completed'))
      emitWhenStored(run, 'job:completed', { ...run.event, waitMs, runMs, result: run.state.result });
  }

  #tally(name: string, report: Report, waitMs: number, runMs: number): void {
    let tally = this.#tallies.get(name);
    if (!tally) this.#tallies.set(name, (tally = emptyTally(name)));
    if (report.type === 'end' && report.ending.state !== 'cancelled') tally[report.ending.state]++;
    else if ((report.type === 'retry' || report.type === 'pause') && report.attempt) tally.retried++;
    tally.runs++;
    tally.waitSum += waitMs;
    tally.runSum += runMs;
    tally.waitMax = Math.max(tally.waitMax, waitMs);
    tally.runMax = Math.max(tally.runMax, runMs);
  }

  #announce(run: Run, report: Report | undefined, event: RunEndEvent): void {
    const error = run.failure!;
    if (report?.type === 'retry') return this.#announceRetry(run, report, event);
    const { log } = run.ctx;
    if (!report && !hasCode(run.abortReason, 'JOB_CANCELLED')) log.warn('job lost with the lease');
    else if (report?.type === 'release') log.info('job handed back');
    else if (report?.type === 'pause') {
      if (report.attempt) log.warn(loggable(error), 'job paused');
      else log.info('job paused');
      emitWhenStored(run, 'job:paused', { ...event, reason: report.reason });
    } else if (report?.type === 'end' && report.ending.state === 'failed') {
      log.error(loggable(error), 'job failed');
      emitWhenStored(run, 'job:failed', { ...event, error });
    } else {
      log.info('job cancelled');
      emitWhenStored(run, 'job:cancelled', event);
    }
  }

  #announceRetry(run: Run, { attempt, delay }: Report & { type: 'retry' }, event: RunEndEvent): void {
    const error = run.failure!;
    // Making a job's logger and describing its error cost more than the rest of a retry.
    if (attempt && run.services.log.isLevelEnabled?.('warn') !== false)
      run.ctx.log.warn(loggable(error), `job failed; retrying in ${formatDuration(delay)}`);
    emitWhenStored(run, 'job:retrying', { ...event, error, delayMs: delay });
  }

  #warnOfLostResult({ job, ctx }: Run, result: string): void {
    if (this.#warned.size === this.#warned.add(job.spec.name).size) return;
    ctx.log.warn(`the job completed, but its result is not kept: ${decodeError(result.slice(1)).message}`);
  }
}
