// A node's reports, as `lua/jobs/reports.lua` reads them. The node has the job that it ran, so where the outcome
// concerns that job alone, the next status and the notice are prepared here, and `lua/jobs/outcomes.lua` only writes
// them. Such outcomes go in series of one type. Any other report goes as it is, and has the job loaded.
import { encodeSpec, type Ending, type FinalState, type JobStatus } from '../../../core/index.ts';
import type { ClaimedJob, Report, Retention } from '../../contract.ts';
import { withFailure } from '../../rules.ts';
import { Dictionary } from './dictionary.ts';
import { entryTail, kindOf, placeOf } from './lane-text.ts';
import { UPLOAD_BYTES } from '../layout.ts';

type Rule = Retention[FinalState];
type EndReport = Report & { type: 'end' };
type RetryReport = Report & { type: 'retry' };
/** Each stored status says what its job is counted as. */
type StoredStatus = JobStatus & { kind?: string };

/** A short text travels inside the request's JSON. A long one is an argument of its own, and this is its place. */
type Carried = string | number;
const MAX_INLINE = 200;

interface OutcomeSeries {
  type: 'remove' | 'keep' | 'retry';
  state: FinalState | undefined;
  rule: Rule | undefined;
  ids: string[];
  kinds: number[];
  statuses?: Carried[];
  withStatus?: string[];
  retries?: Array<[state: string, delay: number, tail: string, lane: string]>;
  /** Pairs of a distributor and a notice. */
  notices?: Carried[];
}

/** Kept jobs are indexed in bundles, and a bundle is written again when one of its jobs leaves. */
const MAX_BUNDLE = 64;

/** The fields of a status that concern no other job, key or index. */
const OWN_FIELDS = new Set(['state', 'startedAt', 'node', 'kind', 'stamp', 'failures', 'error', 'attempts', 'crashes']);

/** Whether storage has nothing of the job but its record, its status and its place among the running. */
function isSelfContained({ spec, args, status, unreadable }: ClaimedJob): boolean {
  const { flow, parent, period, cron, watchers, tags, keyUntilEnd } = spec;
  if ((flow ?? parent ?? period ?? cron ?? watchers ?? tags ?? keyUntilEnd) !== undefined) return false;
  if (!status || unreadable || args.length > UPLOAD_BYTES) return false;
  for (const name in status) if (!OWN_FIELDS.has(name)) return false;
  return true;
}

const field = (name: string, value: unknown): string =>
  value === undefined ? '' : `,"${name}":${JSON.stringify(value)}`;

export function encodeReport(report: Report): object {
  if (report.type === 'retry') return { ...report, job: undefined };
  if (report.type !== 'end' && report.type !== 'step') return report;
  const spawns = report.spawns?.map(({ id, spec, args }) => [id, encodeSpec(spec), args]);
  if (report.type === 'end') {
    const { job, ending } = report;
    // Storage has the args already, if the chain left them as they were.
    const isUnchanged = job !== undefined && ending.args === job.args;
    return { ...report, ending: isUnchanged ? { ...ending, args: undefined } : ending, spawns, job: undefined };
  }
  const { id, type, step, reads } = report;
  const completed = step.state === 'completed';
  return { id, type, spawns, reads, label: step.label, completed, record: JSON.stringify(step) };
}

export class ReportEncoder {
  /** Reports and series, in the order that they apply. */
  readonly items: object[] = [];
  readonly kinds = new Dictionary<string>();
  readonly #texts: string[];
  readonly #retention: Partial<Retention> | undefined;
  /** The jobs that storage has changed since their claim, or that an earlier report will. */
  readonly #changed: Set<string>;
  #mayPrepare: boolean;
  #series: OutcomeSeries | undefined;

  /** `changed` is 'all' to prepare no outcome. */
  constructor(texts: string[], retention: Partial<Retention> | undefined, changed: string[] | 'all') {
    this.#texts = texts;
    this.#retention = retention;
    this.#changed = new Set(changed === 'all' ? [] : changed);
    this.#mayPrepare = changed !== 'all';
  }

  add(report: Report): void {
    if (this.#prepare(report)) return;
    this.#series = undefined;
    this.items.push(encodeReport(report));
    this.#changed.add(report.id);
    // A child with an id or a key of its own may change any job, by being its twin.
    if ('spawns' in report && report.spawns?.some(({ spec }) => spec.ownId || spec.key)) this.#mayPrepare = false;
  }

  #prepare(report: Report): boolean {
    if (!this.#mayPrepare || (report.type !== 'end' && report.type !== 'retry')) return false;
    const { id, job } = report;
    if (!job || !isSelfContained(job) || (this.#changed.size > 0 && this.#changed.has(id))) return false;
    if (report.type === 'retry') {
      if (report.wait || report.keepsTurn) return false;
      this.#addRetry(report, job);
      return true;
    }
    const { state, next, retain } = report.ending;
    const rule = job.spec.keep === undefined ? this.#retention?.[state] : { after: job.spec.keep };
    if (rule === undefined || report.spawns || next !== undefined || retain) return false;
    this.#addEnd(report, job, rule);
    return true;
  }

  #addEnd({ id, ending, attempt }: EndReport, job: ClaimedJob, rule: Rule): void {
    const claimed: StoredStatus = job.status!;
    const series = rule === true ? this.#join(job, 'remove') : this.#join(job, 'keep', ending.state, rule);
    if (job.spec.replyTo !== undefined) this.#addNotice(series, job, ending);
    if (rule === true) {
      if (claimed.kind !== undefined) (series.withStatus ??= []).push(id);
      return;
    }
    const { failures, crashes, attempts, startedAt, error } = attempt
      ? withFailure(claimed, attempt, ending.error)
      : claimed;
    // Storage writes the start of the status, with the state, the time, the node and the kind.
    let status = `,"startedAt":${startedAt}${field('result', ending.result)}${field('error', ending.error ?? error)}`;
    status += field('failures', failures) + field('crashes', crashes) + field('attempts', attempts);
    (series.statuses ??= []).push(this.#carry(`${status}}`));
  }

  #addRetry({ id, delay, attempt, error: failure }: RetryReport, job: ClaimedJob): void {
    const claimed = job.status!;
    const { failures, attempts, startedAt, node, error } = attempt ? withFailure(claimed, attempt, failure) : claimed;
    const [lane, quotedName, kind] = placeOf(job.spec);
    const status = JSON.stringify({ state: 'ready', startedAt, node, kind, failures, attempts, error });
    const tail = entryTail(quotedName, id, job.args.length + status.length);
    const series = this.#join(job, 'retry');
    (series.statuses ??= []).push(this.#carry(status));
    (series.retries ??= []).push([attempt ? 'retrying' : 'scheduled', delay, tail, lane]);
  }

  #addNotice(series: OutcomeSeries, job: ClaimedJob, ending: Ending): void {
    const { state, result: value, error, graceful } = ending;
    const { id } = job;
    const { replyTo: to, ticket = id, wantsArgs } = job.spec;
    const args = wantsArgs ? (ending.args ?? job.args) : undefined;
    const notice = JSON.stringify({ to, ticket, id, state, value, error, args, graceful });
    (series.notices ??= []).push(to!, this.#carry(notice));
  }

  #carry(text: string): Carried {
    return text.length > MAX_INLINE ? this.#texts.push(text) : text;
  }

  /** Adds the job to the current series, or to a new one if that is of another sort. */
  #join({ id, spec }: ClaimedJob, type: OutcomeSeries['type'], state?: FinalState, rule?: Rule): OutcomeSeries {
    let series = this.#series;
    const isFull = type === 'keep' && series?.ids.length === MAX_BUNDLE;
    if (series?.type !== type || isFull || series.state !== state || !isSameRule(series.rule, rule)) {
      series = { type, state, rule, ids: [], kinds: [] };
      this.#series = series;
      this.items.push(series);
    }
    series.ids.push(id);
    series.kinds.push(this.kinds.indexOf(kindOf(spec).text));
    return series;
  }
}

function isSameRule(a: Rule | undefined, b: Rule | undefined): boolean {
  return a === b || (typeof a === 'object' && typeof b === 'object' && a.after === b.after && a.keep === b.keep);
}
