// Pauses, throttles and overrides among memory nodes. The app keeps a copy in its backlog, and passes each change on
// from the node or the monitor that made it to every other node.
//
// A limit is counted on one node. So when an override limits a job whose definition does not, the waiting jobs that are
// spread over the nodes are gathered on that one.
import type { JobCopy, JobSpec, Limits, SharedControl } from '../../core/index.ts';
import { throttleNameOf } from '../../storage/index.ts';
import type { Backlog } from '../backlog/backlog.ts';
import { isRelated, isUnfinished } from '../enqueue/job-copies.ts';
import { type Fleet, pickByHash } from '../fleet/fleet.ts';
import type { NodeLink } from '../senders/node-link.ts';
import { affinityKeysOf, type KeyAffinity } from './key-affinity.ts';

export interface FleetControlsOptions {
  fleet: Fleet;
  backlog: Backlog;
  affinity: KeyAffinity;
  reviewBacklog: () => void;
}

export class FleetControls {
  readonly #options: FleetControlsOptions;
  #hasLimits = false;

  constructor(options: FleetControlsOptions) {
    this.#options = options;
  }

  /** Some limit is overridden. */
  get hasLimits(): boolean {
    return this.#hasLimits;
  }

  /** The limits to route a job by. Their rate keeps its defined name, so that an override moves no limit. */
  limitsOf(spec: JobSpec, defined: Limits | undefined): Limits | undefined {
    if (!this.#hasLimits) return defined;
    const limits = this.#options.backlog.controls.limitsOf(spec, defined);
    return limits?.rate ? { ...limits, rate: { ...limits.rate, name: throttleNameOf(spec.name, defined) } } : limits;
  }

  /** A memory node has linked, and has these controls. */
  opened(link: NodeLink, theirs: SharedControl[] = []): void {
    this.received(link, theirs);
    const controls = this.#options.backlog.sharedControls;
    if (controls.length > 0) link.session.send({ type: 'controls', controls });
  }

  received(from: NodeLink, controls: SharedControl[]): void {
    this.spread(this.#options.backlog.mergeControls(controls), from);
  }

  /** Acts on controls that have changed in the backlog. */
  spread(controls: SharedControl[], except?: NodeLink): void {
    if (controls.length === 0) return;
    const { fleet, backlog, reviewBacklog } = this.#options;
    const links = [...fleet.links].filter((link) => !link.storageIsShared);
    for (const link of links) if (link !== except) link.session.send({ type: 'controls', controls });
    if (!controls.some(({ kind }) => kind === 'limits')) return;
    this.#hasLimits = backlog.controls.list(0).some(({ limits }) => limits);
    // A running job cannot move, so its node has the first claim to the limit.
    for (const link of links) this.gather(link, link.strategy.jobs!().filter(isRunning));
    for (const link of links) this.gather(link, link.strategy.jobs!());
    reviewBacklog();
  }

  /** Of these jobs on the node, recalls those that only an override limits, if another node counts that limit. */
  gather(link: NodeLink, jobs: JobCopy[]): void {
    const { fleet, backlog, affinity } = this.#options;
    const strays: string[] = [];
    for (const job of jobs) {
      const { eligible, limits: defined } = fleet.candidatesFor(job.spec);
      const limits = defined ? undefined : backlog.controls.limitsOf(job.spec, undefined);
      if (!limits || !isUnfinished(job) || affinity.hasLimitKey(link, job.id)) continue;
      const key = affinityKeysOf(job, limits).find(({ isLimit }) => isLimit)!;
      const mayMove = !isRunning(job) && !isRelated(job);
      const home = affinity.nodesWithLimits([key])[0] ?? (mayMove ? pickByHash(key.name, eligible) : link);
      if (home === link) affinity.bindStored(link, key);
      else if (mayMove && home && eligible.includes(home)) strays.push(job.id);
    }
    const [id, ...others] = strays;
    if (id !== undefined) link.session.send({ type: 'recall', id, others });
  }
}

function isRunning({ status }: JobCopy): boolean {
  return status?.state === 'running';
}
