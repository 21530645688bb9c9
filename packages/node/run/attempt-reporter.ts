// What the end of an attempt means for history, the log and listeners.
import { decodeError, formatDuration, hasCode, loggable } from '../../core/index.ts';
import { emptyTally, type Report, type Tally } from '../../storage/index.ts';
import type { Run } from './run.ts';
import type { NodeEvents, RunEndEvent } from '../types.ts';

/** A listener may resume, retry or look up the job, so storage must have its outcome by then. */
function emitOnceStored<Event extends keyof NodeEvents>(
  { shop, pump }: Run,
  event: Event,
  detail: NodeEvents[Event],
): void {
  if (shop.events.hears(event)) void pump.flushed().then(() => shop.events.emit(event, detail));
}

export class Ledger {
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
    const { job, shop } = run;
    const runMs = Math.max(shop.clock.now() - run.startedAt, 0);
    const waitMs = Math.max(run.startedAtInStorage - job.readyAt, 0);
    if (report && report.type !== 'release') this.#tally(job.spec.name, report, waitMs, runMs);

    if (report?.type !== 'end' || report.ending.state !== 'completed')
      return this.#announce(run, report, { ...run.event, waitMs, runMs });
    if (report.ending.result?.startsWith('?')) this.#warnOfLostResult(run, report.ending.result);
    if (shop.debug) shop.log.debug({ job: job.spec.name, id: job.id, runMs }, 'job completed');
    if (shop.events.hears('job:completed'))
      emitOnceStored(run, 'job:completed', { ...run.event, waitMs, runMs, result: run.workings.result });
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
      emitOnceStored(run, 'job:paused', { ...event, reason: report.reason });
    } else if (report?.type === 'end' && report.ending.state === 'failed') {
      log.error(loggable(error), 'job failed');
      emitOnceStored(run, 'job:failed', { ...event, error });
    } else {
      log.info('job cancelled');
      emitOnceStored(run, 'job:cancelled', event);
    }
  }

  #announceRetry(run: Run, { attempt, delay }: Report & { type: 'retry' }, event: RunEndEvent): void {
    const error = run.failure!;
    // Making a job's logger and describing its error cost more than the rest of a retry.
    if (attempt && run.shop.log.isLevelEnabled?.('warn') !== false)
      run.ctx.log.warn(loggable(error), `job failed; retrying in ${formatDuration(delay)}`);
    emitOnceStored(run, 'job:retrying', { ...event, error, delayMs: delay });
  }

  #warnOfLostResult({ job, ctx }: Run, result: string): void {
    if (this.#warned.size === this.#warned.add(job.spec.name).size) return;
    ctx.log.warn(`the job completed, but its result is not kept: ${decodeError(result.slice(1)).message}`);
  }
}
