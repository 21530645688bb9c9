import { check, JOB_STATES } from '../core/index.ts';
import type { StoredJob } from '../storage/index.ts';
import type { JobFilter } from './types.ts';

const MAX_SEARCH = 1000;

export const FILTER_FIELDS = {
  state: check.oneOf(...JOB_STATES),
  name: check.text,
  queue: check.text,
  node: check.text,
  tag: check.key,
  search: check.satisfying<string>(
    `a string of at most ${MAX_SEARCH} characters`,
    (value) => typeof value === 'string' && value.length <= MAX_SEARCH,
  ),
};

/** `worker_1` also stands for `worker_1.1` and the other processes of a `jr-node --processes`. */
function isNamed(actual: string | undefined, wanted: string): boolean {
  return !!actual?.startsWith(wanted) && /^(\.\d+)?$/.test(actual.slice(wanted.length));
}

function messageIn(error: string | undefined): string {
  try {
    const { name, code = '', message } = JSON.parse(error ?? '{}') as Record<string, string | undefined>;
    return message === undefined ? '' : `${name}: ${message} ${code}`;
  } catch {
    return '';
  }
}

export function matcher({ state, name, queue, node, tag, search }: JobFilter): (job: StoredJob) => boolean {
  const text = search?.toLowerCase() ?? '';
  // Args are searched as the JSON that they are stored as, where a quote or a backslash is escaped.
  const escaped = JSON.stringify(text).slice(1, -1);
  const mentions = ({ id, spec, args, status }: StoredJob): boolean => {
    // Generated ids often differ only in case.
    if (id.includes(search!)) return true;
    const stored = args.toLowerCase();
    const words = [spec.name, ...(spec.tags ?? []), messageIn(status.error)];
    return stored.includes(escaped) || stored.includes(text) || words.some((word) => word.toLowerCase().includes(text));
  };
  return (job) => {
    const { spec, status } = job;
    if (
      (state ?? status.state) !== status.state ||
      (name ?? spec.name) !== spec.name ||
      (queue ?? spec.queue) !== spec.queue
    )
      return false;
    if (tag !== undefined && !spec.tags?.includes(tag)) return false;
    if (node !== undefined && ![status.node, spec.node, job.acceptedBy].some((each) => isNamed(each, node)))
      return false;
    return text === '' || mentions(job);
  };
}
