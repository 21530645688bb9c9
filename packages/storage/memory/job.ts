import type { FlowLinks, JobSpec, JobState, JobStatus, NewJob, Payload, StepRecord } from '../../core/index.ts';
import type { Member } from './db.ts';
import type { Timer } from './timers.ts';

/** What follows from a spec, worked out once for all the jobs that share it. */
export interface Kind {
  routeKey: string;
  laneKey: string;
  labels: string[];
  counts: Record<JobState, number>;
}

export class Job {
  readonly id: string;
  readonly spec: JobSpec;
  readonly kind: Kind;
  readonly enqueuedAt: number;
  args: Payload;
  links: FlowLinks | undefined;
  status: JobStatus = { state: 'ready' };
  acceptedBy: string | undefined;
  steps: Map<string, StepRecord> | undefined;
  owner: Member | undefined;
  timers: Partial<Record<'due' | 'expiry' | 'purge', Timer>> | undefined;

  /** Its lane if it is ready, else the line of its state. */
  line: Line | undefined;
  previous: Job | undefined;
  next: Job | undefined;
  /** Rises along its line. */
  stamp = 0;
  /** When it became ready for its latest start. */
  readyAt: number | undefined;

  /** The distributor that keeps a copy, and whether that has the spec and args as they are now. */
  replicatedTo: string | undefined;
  copied = false;

  constructor({ id, spec, args, links }: NewJob, kind: Kind, enqueuedAt: number) {
    this.id = id;
    this.spec = spec;
    this.args = args;
    this.links = links && { ...links, gates: links.gates.map((gate) => [...gate]) };
    this.kind = kind;
    this.enqueuedAt = enqueuedAt;
  }
}

/** A doubly linked list of jobs. */
export class Line {
  first: Job | undefined;
  last: Job | undefined;

  append(job: Job): void {
    this.#insert(job, this.last, undefined);
  }

  prepend(job: Job): void {
    this.#insert(job, undefined, this.first);
  }

  remove(job: Job): void {
    if (job.previous) job.previous.next = job.next;
    else this.first = job.next;
    if (job.next) job.next.previous = job.previous;
    else this.last = job.previous;
    job.line = job.previous = job.next = undefined;
  }

  #insert(job: Job, previous: Job | undefined, next: Job | undefined): void {
    job.line = this;
    job.previous = previous;
    job.next = next;
    if (previous) previous.next = job;
    else this.first = job;
    if (next) next.previous = job;
    else this.last = job;
  }
}
