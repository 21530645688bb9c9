// Turns jobs into what the page is sent. It picks each field by name, redacts it, and bounds its size.
import { isRecord } from '../core/index.ts';
import type { JobDetail, JobSummary } from '../monitor/index.ts';
import { REDACTED, Redaction } from './redaction.ts';
import { truncate, preview, valueTree } from './values.ts';
import type { JobRow, JobView, Progress } from './views.ts';

const MAX_STEPS = 200;
const MAX_NEEDS = 50;
const MAX_LINE = 300;
const MAX_TEXT = 20_000;

/** Reads a fraction from a number (below 1 as it is, else a percentage), `{ percent }` or `{ done, total }`. */
function fractionOf(value: unknown, redaction: Redaction): number | undefined {
  const field = (...names: string[]): number => {
    const found = names.map((name) => (isRecord(value) && !redaction.hides(name) ? value[name] : undefined));
    return found.find((each) => typeof each === 'number') ?? Number.NaN;
  };
  const readings =
    typeof value === 'number'
      ? [value < 1 ? value : value / 100]
      : [field('percent') / 100, field('done', 'current', 'completed') / field('total')];
  return readings.find((fraction) => fraction >= 0 && fraction <= 1);
}

function progressOf(value: unknown, redaction: Redaction): Progress | undefined {
  return value === undefined ? undefined : { fraction: fractionOf(value, redaction), text: preview(value, redaction) };
}

function stepPreview(label: string, value: unknown, redaction: Redaction): string | undefined {
  if (value === undefined) return undefined;
  return redaction.hides(label) ? REDACTED : preview(value, redaction);
}

function rowOf(job: JobSummary, redaction: Redaction): JobRow {
  const { id, name, state, queue, priority, attempt, crashes, node, group, tags, flow, parent, blocked } = job;
  const { enqueuedAt, runAt, startedAt, finishedAt, period, cron, tz, lastError, pauseReason } = job;
  const identity = { id, name, queue, priority, group, tags, flow, parent, period, cron, tz };
  const status = { state, attempt, crashes, node, blocked, enqueuedAt, runAt, startedAt, finishedAt };
  return {
    ...identity,
    ...status,
    preview: job.args === undefined ? '' : preview(job.args, redaction),
    error: lastError && truncate(redaction.scrub(`${lastError.name}: ${lastError.message}`), MAX_LINE),
    pauseReason: pauseReason && truncate(redaction.scrub(pauseReason), MAX_LINE),
    progress: progressOf(job.progress, redaction),
  };
}

export class Presenter {
  readonly #fields: ReadonlySet<string>;

  constructor(redact: string[] = []) {
    this.#fields = new Set(redact.map((field) => field.toLowerCase()));
  }

  get redacts(): boolean {
    return this.#fields.size > 0;
  }

  row(job: JobSummary): JobRow {
    return rowOf(job, this.#redaction(job));
  }

  detail(job: JobDetail): JobView {
    const stepValues = job.steps.map((step) => step.value);
    const redaction = this.#redaction(job, stepValues);
    const text = (whole: string): string => truncate(redaction.scrub(whole), MAX_TEXT);
    const error = job.lastError;
    return {
      ...rowOf(job, redaction),
      args: valueTree(job.args, redaction),
      result: job.result === undefined ? undefined : valueTree(job.result, redaction),
      lastError: error && {
        name: text(error.name),
        message: text(error.message),
        stack: error.stack && text(error.stack),
        code: error.code === undefined ? undefined : text(String(error.code)),
      },
      attempts: job.attempts.map((attempt) => ({ ...attempt, error: text(attempt.error) })),
      steps: job.steps.slice(-MAX_STEPS).map(({ value, ...step }) => ({
        ...step,
        label: text(step.label),
        error: step.error && truncate(text(step.error), MAX_LINE),
        preview: stepPreview(step.label, value, redaction),
      })),
      earlierSteps: Math.max(0, job.steps.length - MAX_STEPS),
      needs: job.needs.slice(0, MAX_NEEDS),
      moreNeeds: Math.max(0, job.needs.length - MAX_NEEDS),
      children: job.children,
      unreadMessages: job.unreadMessages,
    };
  }

  /** Searches a job as the monitor does, but skips the redacted values. */
  matches(job: JobSummary, search: string): boolean {
    const wanted = search.toLowerCase();
    if (job.id.includes(search) || [job.name, ...job.tags].some((text) => text.toLowerCase().includes(wanted)))
      return true;
    const error = job.lastError && `${job.lastError.name}: ${job.lastError.message}`;
    return this.#redaction(job).shows([job.args, error], wanted);
  }

  #redaction(job: JobSummary, others: unknown[] = []): Redaction {
    return new Redaction(this.#fields, [job.args, job.result, job.progress, others]);
  }
}
