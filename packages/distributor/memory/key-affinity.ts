// Memory nodes share nothing, so a job's own id, a unique key or a limit is enforced only if all the jobs that have it
// go to one node. `NodeRoute` picks that node by hash. This module binds the key to the node for as long as it is
// in use, so that a node that joins, and changes the hash, does not split it.
import { type BatchReceipt, type JobCopy, type Limits, realTime } from '../../core/index.ts';
import type { AffinityKey, PendingEnqueue } from '../enqueue/pending-enqueue.ts';
import type { Fleet } from '../fleet/fleet.ts';
import type { OutgoingBatch } from '../senders/batch-sender.ts';
import type { NodeLink } from '../senders/node-link.ts';

interface Binding {
  link: NodeLink;
  /** How many unfinished jobs on that node have the key. */
  jobs: number;
  /** When the binding ends if no job has the key. A rate limit still counts the starts of jobs that have ended. */
  expiresAt: number;
}

export function affinityKeysOf({ id: jobId, spec, status }: JobCopy, limits: Limits | undefined): AffinityKey[] {
  const keys: AffinityKey[] = [];
  if (limits) {
    const name = JSON.stringify([limits.rate?.name ?? spec.name, spec.group]);
    keys.push({ name, jobId, isLimit: true, linger: limits.rate?.per ?? 0 });
  }
  if (spec.ownId) keys.push({ name: `i${jobId}`, jobId, isLimit: false, linger: 0 });
  if (spec.key !== undefined && (!status || status.holdsKey))
    keys.push({ name: `k${spec.key}`, jobId, isLimit: false, linger: 0 });
  return keys;
}

export class KeyAffinity {
  readonly #fleet: Fleet;
  readonly #expectsNodes: () => boolean;
  readonly #appStartedAt = Date.now();
  /** By the name of the key. */
  readonly #bindings = new Map<string, Binding>();
  /** The names of the keys whose bindings wait to expire. */
  readonly #lingering = new Set<string>();
  /** For each node, the keys of each unfinished job that it has stored. */
  readonly #storedKeys = new Map<NodeLink, Map<string, AffinityKey[]>>();

  /** `expectsNodes` says whether nodes that are up may not have linked yet. */
  constructor(fleet: Fleet, expectsNodes: () => boolean) {
    this.#fleet = fleet;
    this.#expectsNodes = expectsNodes;
  }

  /**
   * The app has just started among memory nodes that were already up, and more of them may be about to link. A key
   * should not be placed yet, since it must be hashed over all the nodes, as it is in other apps.
   */
  get awaitsNodes(): boolean {
    const wasAlreadyUp = ({ storageIsShared, session, capabilities }: NodeLink): boolean =>
      !storageIsShared && !session.local && capabilities.profile.startedAt < this.#appStartedAt;
    return this.#expectsNodes() && this.#fleet.usable.some(wasAlreadyUp);
  }

  /** The nodes that count the limits among these keys, each once. */
  nodesWithLimits(keys: AffinityKey[]): NodeLink[] {
    const links: NodeLink[] = [];
    for (const { name, isLimit } of keys) {
      const link = isLimit ? this.#bindings.get(name)?.link : undefined;
      if (link && !links.includes(link)) links.push(link);
    }
    return links;
  }

  /** The node that has, or may have, a job with the same id or unique key. */
  nodeWithTwin({ job, scheduleNodeId }: PendingEnqueue, keys: AffinityKey[]): NodeLink | undefined {
    for (const { name, isLimit } of keys) {
      const binding = isLimit ? undefined : this.#bindings.get(name);
      if (binding) return binding.link;
    }
    if (!job.spec.ownId) return undefined;
    return [...this.#fleet.links].find(
      ({ capabilities, strategy }) => capabilities.profile.id === scheduleNodeId || strategy.hasJob?.(job.id),
    );
  }

  /** Binds the keys to the node that the enqueue is being sent to. A shared storage needs no bindings. */
  bind(enqueue: PendingEnqueue, keys: AffinityKey[], link: NodeLink): void {
    enqueue.affinityKeys = link.storageIsShared || keys.length === 0 ? undefined : keys;
    if (!enqueue.affinityKeys) return;
    for (const key of keys) this.#hold(link, key);
  }

  /** Releases the keys of the jobs that the node did not store. The other jobs keep theirs until `releaseJobs`. */
  applyReceipt(link: NodeLink, { enqueues }: OutgoingBatch, { refused, duplicates }: BatchReceipt): void {
    const twins = duplicates && new Map(duplicates);
    for (let index = 0; index < enqueues.length; index++) {
      const { affinityKeys, related } = enqueues[index]!;
      if (!affinityKeys) continue;
      const wasStored = refused === undefined && (related !== undefined || !twins?.has(index));
      for (const key of affinityKeys) {
        if (wasStored) this.#remember(link, key);
        else this.#release(link, key);
      }
    }
  }

  /** Whether the node got this job because of a limit. */
  hasLimitKey(link: NodeLink, id: string): boolean {
    return (
      this.#storedKeys
        .get(link)
        ?.get(id)
        ?.some(({ isLimit }) => isLimit) ?? false
    );
  }

  /** Binds a key to the node that has stored its job already. */
  bindStored(link: NodeLink, key: AffinityKey): void {
    this.#hold(link, key);
    this.#remember(link, key);
  }

  /** For jobs that have ended on the node, or have left it. */
  releaseJobs(link: NodeLink, ids: string[]): void {
    const keysByJob = this.#storedKeys.get(link);
    if (!keysByJob?.size) return;
    for (const id of ids) {
      const keys = keysByJob.get(id);
      if (!keys) continue;
      keysByJob.delete(id);
      for (const key of keys) this.#release(link, key);
    }
  }

  releaseNode(link: NodeLink): void {
    this.#storedKeys.delete(link);
    for (const [name, binding] of this.#bindings) if (binding.link === link) this.#bindings.delete(name);
  }

  /** Drops the bindings that have lingered for long enough. */
  dropExpired(): void {
    const now = realTime.now();
    for (const name of this.#lingering) {
      const binding = this.#bindings.get(name);
      const isUnused = binding?.jobs === 0;
      if (isUnused && binding.expiresAt > now) continue;
      this.#lingering.delete(name);
      if (isUnused) this.#bindings.delete(name);
    }
  }

  #hold(link: NodeLink, { name }: AffinityKey): void {
    const binding = this.#bindings.get(name);
    if (!binding) this.#bindings.set(name, { link, jobs: 1, expiresAt: 0 });
    else if (binding.link === link) binding.jobs++;
  }

  #remember(link: NodeLink, key: AffinityKey): void {
    const keysByJob = this.#storedKeys.get(link) ?? new Map<string, AffinityKey[]>();
    this.#storedKeys.set(link, keysByJob);
    keysByJob.set(key.jobId, [...(keysByJob.get(key.jobId) ?? []), key]);
  }

  #release(link: NodeLink, { name, linger }: AffinityKey): void {
    const binding = this.#bindings.get(name);
    if (binding?.link !== link) return;
    binding.jobs--;
    if (binding.jobs > 0) return;
    binding.expiresAt = realTime.now() + linger;
    if (linger > 0) this.#lingering.add(name);
    else this.#bindings.delete(name);
  }
}
