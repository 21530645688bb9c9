// Stored text, as jobs and notices. `lua/jobs/records.lua` describes it. A damaged record never throws: it must not
// stop the jobs around it.
import { decodeSpec, type JobSpec, type JobState, type JobStatus } from '../../../core/index.ts';
import type { ClaimedJob, Notice, Overview, StorageFailure, StoredJob } from '../../contract.ts';
import { STAMP } from '../layout.ts';

export type Text = string | null;

const UNREADABLE: JobSpec = { name: '(unreadable)', queue: 'default', priority: 0 };

/** A record, but for its args. */
interface Head {
  text: string;
  enqueuedAt: number;
  quotedAcceptedBy: string;
  spec: JobSpec;
}

function parseHead(record: string): Head {
  const first = record.indexOf('\t');
  const second = record.indexOf('\t', first + 1);
  const third = record.indexOf('\t', second + 1);
  try {
    return {
      text: record.slice(0, third + 1),
      enqueuedAt: Number(record.slice(0, first)) || 0,
      quotedAcceptedBy: record.slice(first + 1, second),
      spec: decodeSpec(record.slice(second + 1, third)),
    };
  } catch {
    return { text: '', enqueuedAt: 0, quotedAcceptedBy: '', spec: UNREADABLE };
  }
}

function parseOrUndefined(json: string): unknown {
  try {
    return JSON.parse(json);
  } catch {
    return undefined;
  }
}

function parseStatus(text: string): JobStatus | undefined {
  const status = parseOrUndefined(text) as JobStatus | undefined;
  // Lua writes an empty list as an object.
  if (status?.waitsFor && !Array.isArray(status.waitsFor)) status.waitsFor = [];
  return typeof status?.state === 'string' ? status : undefined;
}

/** What `exchange.lua` returns of a claim. */
export interface Handout {
  /** The lane entries, as lines. */
  entries: string;
  records: Text[];
  statuses: Text[];
  startedAt: number;
  node: string | undefined;
}

export function parseClaimed({ entries, records, statuses, startedAt, node }: Handout): ClaimedJob[] {
  const claimed: ClaimedJob[] = [];
  if (!entries) return claimed;
  // Shared by the jobs that had no status.
  const started: JobStatus = { state: 'running', startedAt, node };
  let head: Head | undefined;
  let readyText = '-';
  let readyAt = 0;
  for (const [index, entry] of entries.split('\n').entries()) {
    const record = records[index];
    // The reply is a repeat, and the job has been removed since.
    if (!record) continue;
    if (!head?.text || !record.startsWith(head.text)) head = parseHead(record);
    if (!entry.startsWith(readyText)) {
      readyText = entry.slice(0, STAMP - 3);
      readyAt = Number(readyText);
    }
    const idAt = entry.indexOf('\t', STAMP) + 1;
    const extrasAt = entry.indexOf('\t', idAt);
    const id = extrasAt < 0 ? entry.slice(idAt) : entry.slice(idAt, extrasAt);
    const statusText = statuses[index];
    const stored = statusText ? parseStatus(statusText) : undefined;
    const status = stored ? Object.assign(stored, started) : started;
    const { spec, enqueuedAt } = head;
    const job: ClaimedJob = { id, spec, args: record.slice(head.text.length), enqueuedAt, readyAt, status };
    if (spec === UNREADABLE || (statusText && !stored)) job.unreadable = true;
    claimed.push(job);
  }
  return claimed;
}

/** A job's values in the hashes that say what has happened to it. */
export interface StatusTexts {
  status: Text | undefined;
  running: Text | undefined;
  delayed: Text | undefined;
}

function statusOf(spec: JobSpec, { status: text, running, delayed }: StatusTexts): JobStatus {
  const status = (text ? parseStatus(text) : undefined) ?? { state: 'ready' };
  if (!text && spec.key !== undefined && (spec.keyUntilEnd || !running)) status.holdsKey = true;
  if (running) {
    const [, startedAt, , node] = running.split('\t');
    return { ...status, state: 'running', startedAt: Number(startedAt), node: JSON.parse(node!) as string };
  }
  if (!delayed) return status;
  const [state, dueAt] = delayed.split('\t');
  return { ...status, state: state as JobState, dueAt: Number(dueAt) };
}

export function parseStored(id: string, record: string, texts: StatusTexts): StoredJob {
  const { text, spec, enqueuedAt, quotedAcceptedBy } = parseHead(record);
  const acceptedBy = quotedAcceptedBy ? (parseOrUndefined(quotedAcceptedBy) as string | undefined) : undefined;
  return { id, spec, args: record.slice(text.length), enqueuedAt, acceptedBy, status: statusOf(spec, texts) };
}

/** An item of `lua/jobs/failures.lua`. */
export function parseFailure(json: string): StorageFailure {
  const { record, ...rest } = JSON.parse(json) as Pick<StorageFailure, 'id' | 'error' | 'failures'> & {
    record: string;
  };
  const { text, spec, enqueuedAt } = parseHead(record);
  return { ...rest, spec, enqueuedAt, args: record.slice(text.length) };
}

export function parseNotice(text: string): Notice {
  const notice = JSON.parse(text.slice(STAMP)) as Notice;
  notice.stamp = Number(text.slice(0, STAMP));
  return notice;
}

/** The stored counts take running jobs for ready ones. `running` has their kinds and counts. */
export function parseCounts(stored: string[], running: string[]): Overview['counts'] {
  const counts = new Map(pairs(stored).map(([field, count]) => [field, Number(count)]));
  for (const [kind, count] of pairs(running)) {
    counts.set(`running\t${kind}`, Number(count));
    counts.set(`ready\t${kind}`, (counts.get(`ready\t${kind}`) ?? 0) - Number(count));
  }
  return [...counts].flatMap(([field, count]) => {
    const [state, kind] = field.split('\t') as [JobState, string];
    const [queue, name] = JSON.parse(kind) as [string, string];
    return count > 0 ? { queue, name, state, count } : [];
  });
}

/** `[a, 1, b, 2]` as `[[a, 1], [b, 2]]`. */
export function pairs(flat: string[]): Array<[string, string]> {
  return Array.from({ length: flat.length / 2 }, (_, index) => [flat[2 * index]!, flat[2 * index + 1]!]);
}
