// Jobs that come out of a memory storage, on their way to another storage.
import { type JobCopy, isFinal, type JobSpec } from '../../core/index.ts';
import { PendingEnqueue } from './pending-enqueue.ts';

export function hasRelatives({ spec, status }: Pick<JobCopy, 'spec' | 'status'>): boolean {
  return (spec.flow ?? spec.parent) !== undefined || !!status?.children;
}

/** One order for each flow with its descendants, for each other parent with its own, and for each job alone. */
export function enqueuesFor(copies: JobCopy[]): PendingEnqueue[] {
  const related = new Map(copies.filter(hasRelatives).map((copy) => [copy.id, copy]));
  const roots = new Map<string, string>();
  const rootOf = (copy: JobCopy): string => {
    const path = new Set<string>();
    let top = copy;
    for (let parent; !roots.has(top.id) && (parent = related.get(top.spec.parent ?? '')) && !path.has(parent.id);) {
      path.add(top.id);
      top = parent;
    }
    const root = roots.get(top.id) ?? top.spec.flow ?? top.id;
    for (const id of path.add(top.id)) roots.set(id, root);
    return root;
  };

  const enqueues: PendingEnqueue[] = [];
  const families = new Map<string, JobCopy[]>();
  for (const copy of copies) {
    const root = related.has(copy.id) ? rootOf(copy) : undefined;
    if (root === undefined) enqueues.push(new PendingEnqueue(copy));
    else if (families.has(root)) families.get(root)!.push(copy);
    else enqueues.push(new PendingEnqueue(copy, families.set(root, [copy]).get(root)));
  }
  return enqueues;
}

/** A family that has results or children can go on only on a memory node, since shared storage takes only new jobs. */
export function hasProgress(related: JobCopy[] | undefined): boolean {
  return !!related?.some(
    ({ spec, status }) => spec.parent !== undefined || status?.children || status?.state === 'completed',
  );
}

/** The jobs as if they were enqueued now, with the same due times, gates and watchers. Attempts and steps start over. */
export function asNew(copies: JobCopy[]): JobCopy[] {
  return copies.flatMap((copy) => {
    const { id, args, status } = copy;
    if (!status) return copy;
    if (isFinal(status.state)) return [];
    const spec: JobSpec = { ...copy.spec, delay: undefined, runAt: status.dueAt ?? status.slot };
    if (spec.debounce) spec.runAt ??= 0;
    spec.expiresIn = status.expiresAt && Math.max(status.expiresAt - Date.now(), 1);
    if (status.watchers) spec.watchers = [...(spec.watchers ?? []), ...status.watchers];
    const gates = status.gated ? copy.links?.gates : undefined;
    return {
      id,
      spec,
      args,
      links: copy.links && { ...copy.links, gates: gates ?? [], dependents: status.dependents ?? 0 },
    };
  });
}
