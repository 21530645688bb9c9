// A job as memory storage holds it, and the linked list that it waits in.
import type {
  NodeCapabilities,
  FlowLinks,
  JobSpec,
  JobState,
  JobStatus,
  NewJob,
  Payload,
  StepRecord,
} from '../../core/index.ts';
import type { Timer } from './timers.ts';

/** A node that has joined this storage. */
export interface JoinedNode {
  capabilities: NodeCapabilities;
  renewedAt: number;
  hasSubscribed: boolean;
  /** Since when it has had no subscription. */
  closedAt?: number;
  free: number;
  running: number;
  /** The ids of the jobs that were taken from it. Its next exchange tells it. */
  revoked: string[];
  /** The ids of its jobs that have been sent a message. Its next exchange tells it. */
  messaged: Set<string>;
  /** The permits of revoked jobs whose handlers may still run. Undefined for a node that does not report those. */
  stopping: Array<{ id: string; permit: string }> | undefined;
}

/** Where jobs of one spec are indexed and counted. It is worked out once for all the jobs that share the spec. */
export interface SpecKeys {
  routeKey: string;
  laneKey: string;
  labels: string[];
  counts: Record<JobState, number>;
}

export type TimerPurpose = 'due' | 'expiry' | 'purge';

export class Job {
  readonly id: string;
  readonly spec: JobSpec;
  readonly keys: SpecKeys;
  readonly enqueuedAt: number;
  args: Payload;
  links: FlowLinks | undefined;
  status: JobStatus = { state: 'ready' };
  acceptedBy: string | undefined;
  steps: Map<string, StepRecord> | undefined;
  /** The node that is running it. */
  owner: JoinedNode | undefined;
  timers: Partial<Record<TimerPurpose, Timer>> | undefined;

  /** Its lane if it is ready, else the list of its state. Undefined once it has been removed. */
  list: JobList | undefined;
  previous: Job | undefined;
  next: Job | undefined;
  /** Its order in that list: about the time at which it entered, in microseconds. */
  stamp = 0;
  /** The stamp that it had in its lane before its latest start. */
  readyStamp: number | undefined;
  /** It had started in another storage, and has yet to start here. */
  cameBack = false;

  /** Finished dependents that keep it for a retry by hand. They do not move with it, so `status` does not count them. */
  keptFor = 0;

  /** On a memory node: the distributor that keeps a copy of it. */
  replicatedTo: string | undefined;
  /** Whether that distributor has its spec and args as they are now. */
  isReplicated = false;

  constructor({ id, spec, args, links }: NewJob, keys: SpecKeys, enqueuedAt: number) {
    this.id = id;
    this.spec = spec;
    this.args = args;
    this.links = links && { ...links, gates: links.gates.map((gate) => [...gate]) };
    this.keys = keys;
    this.enqueuedAt = enqueuedAt;
  }
}

/** A doubly linked list of jobs, so that any job can leave it at once. */
export class JobList {
  first: Job | undefined;
  last: Job | undefined;

  append(job: Job): void {
    this.#insert(job, this.last, undefined);
  }

  /** Without `next`, it goes last. */
  insertBefore(job: Job, next: Job | undefined): void {
    this.#insert(job, next ? next.previous : this.last, next);
  }

  remove(job: Job): void {
    if (job.previous) job.previous.next = job.next;
    else this.first = job.next;
    if (job.next) job.next.previous = job.previous;
    else this.last = job.previous;
    job.list = undefined;
    job.previous = undefined;
    job.next = undefined;
  }

  #insert(job: Job, previous: Job | undefined, next: Job | undefined): void {
    job.list = this;
    job.previous = previous;
    job.next = next;
    if (previous) previous.next = job;
    else this.first = job;
    if (next) next.previous = job;
    else this.last = job;
  }
}
