// A job that is taken out of the backlog or of a memory node is a copy that carries its status. These functions ready
// such copies to be routed and stored again.
import { isFinal, type JobCopy, type JobSpec } from '../../core/index.ts';
import { PendingEnqueue } from './pending-enqueue.ts';

export function isUnfinished({ status }: JobCopy): boolean {
  return !status || !isFinal(status.state);
}

/** Whether the job is in a flow, or has a parent or children. */
export function isRelated({ spec, status }: Pick<JobCopy, 'spec' | 'status'>): boolean {
  return (spec.flow ?? spec.parent) !== undefined || !!status?.children;
}

/** Whether related jobs have results or children. A shared storage takes only new jobs, so these need a memory node. */
export function needsMemoryNode(related: JobCopy[] | undefined): boolean {
  return !!related?.some(
    ({ spec, status }) => spec.parent !== undefined || status?.children || status?.state === 'completed',
  );
}

/** One enqueue for each flow or other parent, together with its descendants, and one for each lone job. */
export function enqueuesFor(copies: JobCopy[]): PendingEnqueue[] {
  const relatedById = new Map(copies.filter(isRelated).map((copy) => [copy.id, copy]));
  const knownRoots = new Map<string, string>();
  const relatedByRoot = new Map<string, JobCopy[]>();
  const enqueues: PendingEnqueue[] = [];
  for (const copy of copies) {
    if (!relatedById.has(copy.id)) {
      enqueues.push(new PendingEnqueue(copy));
      continue;
    }
    const root = rootOf(copy, relatedById, knownRoots);
    let related = relatedByRoot.get(root);
    if (!related) {
      related = [];
      relatedByRoot.set(root, related);
      enqueues.push(new PendingEnqueue(copy, related));
    }
    related.push(copy);
  }
  return enqueues;
}

/**
 * The id of the job's topmost ancestor, or of that ancestor's flow. The answer is added to `knownRoots` for each job on
 * the way up, so that a long chain of parents is walked only once.
 */
function rootOf(copy: JobCopy, relatedById: Map<string, JobCopy>, knownRoots: Map<string, string>): string {
  const visited = new Set<string>();
  let top = copy;
  while (!knownRoots.has(top.id)) {
    const parent = relatedById.get(top.spec.parent ?? '');
    if (!parent || visited.has(parent.id)) break;
    visited.add(top.id);
    top = parent;
  }
  visited.add(top.id);
  const root = knownRoots.get(top.id) ?? top.spec.flow ?? top.id;
  for (const id of visited) knownRoots.set(id, root);
  return root;
}

/**
 * The unfinished ones among the jobs, in the form that a shared storage takes: as if they were enqueued now. Due times,
 * prerequisites and watchers are kept. Attempts, steps and waits start over.
 */
export function asNewJobs(copies: JobCopy[]): JobCopy[] {
  return copies.filter(isUnfinished).map(asNewJob);
}

function asNewJob(copy: JobCopy): JobCopy {
  const { id, args, status, links } = copy;
  if (!status) return copy;
  const spec: JobSpec = {
    ...copy.spec,
    delay: undefined,
    runAt: (status.waitsFor ? undefined : status.dueAt) ?? status.slot,
  };
  if (spec.debounce) spec.runAt ??= 0;
  spec.expiresIn = status.expiresAt && Math.max(status.expiresAt - Date.now(), 1);
  if (status.watchers) spec.watchers = [...(spec.watchers ?? []), ...status.watchers];
  return {
    id,
    spec,
    args,
    links: links && { ...links, gates: status.gated ? links.gates : [], dependents: status.dependents ?? 0 },
  };
}
