// Which node may run which job.
import type { JobSpec } from './record.ts';

/** How many jobs of one name may run at once, and start in a span of time, over all nodes. */
export interface Limits {
  concurrency?: number;
  rate?: { max: number; per: number; name: string };
}

/** Holds back or limits the jobs of a name, of a group, or of both. */
export interface Control {
  /** A throttle has the name of a rate limit, or of a job with none, and covers one group or the jobs without one. */
  kind: 'pause' | 'throttle' | 'limits';
  name?: string;
  group?: string;
  /** What it has takes the place of the definition's. */
  limits?: Limits;
  since: number;
  until?: number;
}

/** A control as memory nodes and their apps pass it on. One that has been removed has an `until` in the past. */
export interface SharedControl extends Control {
  /** Of two with the same kind, name and group, the higher holds. */
  version: number;
}

/** What a node says of itself to distributors and storage. */
export interface NodeProfile {
  /** New at each start. */
  id: string;
  name: string;
  /** The name that it shares with the other processes of one `jr-node --processes`. */
  alias?: string;
  /** The jobs that it defines, with their limits if they have any. */
  jobs: Array<{ name: string; limits?: Limits }>;
  /** Absent for all queues. */
  queues?: string[];
  minPriority?: number;
  maxPriority?: number;
  concurrency: number;
  /** How long it keeps its jobs after it was last heard from. */
  lease: number;
  retryJobsAtStart: boolean;
  /** Where it listens for distributors. */
  address?: string;
  host: string;
  pid: number;
  startedAt: number;
}

type Placement = Pick<JobSpec, 'name' | 'queue' | 'node' | 'strictNode' | 'notNode'>;

/** Whether the options `node` and `notNode` mean this node by `name`. */
export function answersTo(node: Pick<NodeProfile, 'name' | 'alias'>, name: string | undefined): boolean {
  return name !== undefined && (node.name === name || node.alias === name);
}

/** A profile in the form that answers "may it run this job?" quickly. */
export class NodeCapabilities {
  readonly profile: NodeProfile;
  readonly #limitsByJobName: Map<string, Limits | undefined>;

  constructor(profile: NodeProfile) {
    this.profile = profile;
    this.#limitsByJobName = new Map(profile.jobs.map(({ name, limits }) => [name, limits]));
  }

  defines(name: string): boolean {
    return this.#limitsByJobName.has(name);
  }

  limitsOf(name: string): Limits | undefined {
    return this.#limitsByJobName.get(name);
  }

  /** Whether it may run the job, priority aside. A job that names this node may be of any queue. */
  fits(job: Placement): boolean {
    const { profile } = this;
    if (!this.#limitsByJobName.has(job.name) || job.notNode?.some((name) => answersTo(profile, name))) return false;
    if (answersTo(profile, job.node)) return true;
    return !job.strictNode && (profile.queues?.includes(job.queue) ?? true);
  }

  takesPriority(priority: number): boolean {
    return priority >= (this.profile.minPriority ?? -Infinity) && priority <= (this.profile.maxPriority ?? Infinity);
  }

  mayRun(spec: JobSpec): boolean {
    return this.fits(spec) && this.takesPriority(spec.priority);
  }
}
