// Stored text, as jobs and notices. A damaged record never throws: it must not stop the jobs around it.
import { decodeSpec, type JobSpec, type JobStatus } from '../../core/index.ts';
import type { ClaimedJob, Notice, StoredJob } from '../contract.ts';

export type Text = string | null;

const STAMP = 16;
const UNREADABLE: JobSpec = { name: '(unreadable)', queue: 'default', priority: 0 };

interface Head {
  text: string;
  enqueuedAt: number;
  acceptedBy?: string;
  spec: JobSpec;
}

function parseHead(record: string): Head {
  const first = record.indexOf('\t');
  const second = record.indexOf('\t', first + 1);
  const third = record.indexOf('\t', second + 1);
  try {
    const acceptedBy = second > first + 1 ? (JSON.parse(record.slice(first + 1, second)) as string) : undefined;
    const spec = decodeSpec(record.slice(second + 1, third));
    return { text: record.slice(0, third + 1), enqueuedAt: Number(record.slice(0, first)) || 0, acceptedBy, spec };
  } catch {
    return { text: '', enqueuedAt: 0, spec: UNREADABLE };
  }
}

function parseStatus(text: Text | undefined): JobStatus | undefined {
  if (!text) return undefined;
  try {
    const status = JSON.parse(text) as JobStatus;
    return typeof status.state === 'string' ? status : undefined;
  } catch {
    return undefined;
  }
}

/** As `split` on a newline and the sender's id, in a third of the time. */
function unbundle(bundles: Text[], sender: string): Text[] {
  const records: Text[] = [];
  for (const bundle of bundles) {
    let from = 0;
    for (let at = bundle?.indexOf('\n') ?? -1; at >= 0; at = bundle!.indexOf('\n', at + 1)) {
      if (!bundle!.startsWith(sender, at + 1)) continue;
      records.push(bundle!.slice(from, at));
      from = at + 1 + sender.length;
    }
    records.push(bundle && bundle.slice(from));
  }
  return records;
}

export function parseClaimed(entries: string, bundles: Text[], statuses: Text[], sender: string): ClaimedJob[] {
  const claimed: ClaimedJob[] = [];
  if (!entries) return claimed;
  const records = unbundle(bundles, sender);
  let head: Head | undefined;
  let index = -1;
  let readyText = '-';
  let readyAt = 0;
  for (const entry of entries.split('\n')) {
    const record = records[++index];
    // The reply is a repeat, and the job has been removed since.
    if (!record) continue;
    if (!head?.text || !record.startsWith(head.text)) head = parseHead(record);
    const { spec, enqueuedAt } = head;
    if (!entry.startsWith(readyText)) readyAt = Number((readyText = entry.slice(0, STAMP - 3)));
    const job: ClaimedJob = {
      id: entry.slice(STAMP),
      spec,
      args: record.slice(head.text.length),
      enqueuedAt,
      readyAt,
      status: parseStatus(statuses[index]),
    };
    if (spec === UNREADABLE) job.unreadable = true;
    claimed.push(job);
  }
  return claimed;
}

export function parseStored(
  id: string,
  record: string,
  statusText: Text | undefined,
  running: Text | undefined,
): StoredJob {
  const { text, spec, enqueuedAt, acceptedBy } = parseHead(record);
  const [, startedAt, , node] = running ? running.split('\t') : [];
  const status =
    parseStatus(statusText) ??
    (node ? { state: 'running', startedAt: Number(startedAt), node: JSON.parse(node) as string } : { state: 'ready' });
  return { id, spec, args: record.slice(text.length), enqueuedAt, acceptedBy, status };
}

export function parseNotice(text: string): Notice {
  const notice = JSON.parse(text.slice(STAMP)) as Notice;
  notice.stamp = Number(text.slice(0, STAMP));
  return notice;
}

/** `[a, 1, b, 2]` as `[[a, 1], [b, 2]]`. */
export function pairs(flat: string[]): Array<[string, string]> {
  return Array.from({ length: flat.length / 2 }, (_, index) => [flat[2 * index]!, flat[2 * index + 1]!]);
}
