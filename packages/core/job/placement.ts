// Which node may run which job.
import type { JobSpec } from './record.ts';

export interface Limits {
  concurrency?: number;
  rate?: { max: number; per: number; name: string };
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
  lease: number;
  retryJobsAtStart: boolean;
  /** Where it listens for distributors. */
  address?: string;
  host: string;
  pid: number;
  startedAt: number;
}

type Named = Pick<NodeProfile, 'name' | 'alias'>;
export type Placement = Pick<JobSpec, 'name' | 'queue' | 'node' | 'strictNode' | 'notNode'>;

export function answersTo(node: Named, name: string | undefined): boolean {
  return name !== undefined && (node.name === name || node.alias === name);
}

/** A profile in the form that answers "may it run this job?" quickly. */
export class NodeCapabilities {
  readonly profile: NodeProfile;
  readonly #jobs: Map<string, Limits | undefined>;

  constructor(profile: NodeProfile) {
    this.profile = profile;
    this.#jobs = new Map(profile.jobs.map(({ name, limits }) => [name, limits]));
  }

  defines(name: string): boolean {
    return this.#jobs.has(name);
  }

  limitsOf(name: string): Limits | undefined {
    return this.#jobs.get(name);
  }

  /** Priority aside, and whether or not a preferred node is free. */
  fits(job: Placement): boolean {
    const { profile } = this;
    if (!this.#jobs.has(job.name) || job.notNode?.some((name) => answersTo(profile, name))) return false;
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
