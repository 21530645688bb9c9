// Whether a stored job matches a `JobFilter`.
import type { StoredJob } from '../storage/index.ts';
import type { JobFilter } from './types.ts';

/** `worker_1` also stands for `worker_1.1` and the other processes of a `jr-node --processes`. */
function isNodeNamed(actual: string | undefined, wanted: string): boolean {
  return !!actual?.startsWith(wanted) && /^(\.\d+)?$/.test(actual.slice(wanted.length));
}

function searchableText(error: string | undefined): string {
  try {
    const { name, code = '', message } = JSON.parse(error ?? '{}') as Record<string, string | undefined>;
    return message === undefined ? '' : `${name}: ${message} ${code}`;
  } catch {
    return '';
  }
}

function searcher(search: string): (job: StoredJob) => boolean {
  const text = search.toLowerCase();
  // Args are searched as the JSON that they are stored as, where a quote or a backslash is escaped.
  const escaped = JSON.stringify(text).slice(1, -1);
  return ({ id, spec, args, status }) => {
    // Generated ids often differ only in case, so in an id the case counts.
    if (id.includes(search)) return true;
    const storedArgs = args.toLowerCase();
    if (storedArgs.includes(escaped) || storedArgs.includes(text)) return true;
    const words = [spec.name, ...(spec.tags ?? []), searchableText(status.error)];
    return words.some((word) => word.toLowerCase().includes(text));
  };
}

export function matcher({ state, name, queue, node, tag, search }: JobFilter): (job: StoredJob) => boolean {
  const hasText = search ? searcher(search) : undefined;
  const tags = [tag ?? []].flat();
  return (job) => {
    const { spec, status, acceptedBy } = job;
    if (state !== undefined && status.state !== state) return false;
    if (name !== undefined && spec.name !== name) return false;
    if (queue !== undefined && spec.queue !== queue) return false;
    if (!tags.every((each) => spec.tags?.includes(each))) return false;
    if (node !== undefined && ![status.node, spec.node, acceptedBy].some((each) => isNodeNamed(each, node)))
      return false;
    return !hasText || hasText(job);
  };
}
