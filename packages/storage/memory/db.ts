// All that a memory storage holds. The other files in this folder are its state changes, as in `redis/lua/lib`.
import {
  type Abilities,
  ChurnMap,
  type FinalState,
  isFinal,
  JOB_STATES,
  type JobSpec,
  type JobState,
} from '../../core/index.ts';
import type { Retention, Signal } from '../contract.ts';
import { DEFAULT_RETENTION, labelsOf } from '../rules.ts';
import { History } from './history.ts';
import { type Job, type Kind, Line } from './job.ts';
import type { Journal } from './journal.ts';
import { Lanes } from './lanes.ts';
import { Limiter } from './limiter.ts';
import { Mail } from './mail.ts';
import { Timers } from './timers.ts';

/** A node that has joined. */
export interface Member {
  abilities: Abilities;
  renewedAt: number;
  closedAt?: number;
  free: number;
  running: number;
  revoked: string[];
}

export class Db {
  readonly jobs = new ChurnMap<string, Job>();
  readonly keys = new Map<string, Job>();
  readonly labels = new Map<string, Set<Job>>();
  readonly lines = Object.fromEntries(JOB_STATES.map((state) => [state, new Line()])) as Record<JobState, Line>;
  readonly counts = new Map<string, { queue: string; name: string; counts: Kind['counts'] }>();
  /** Finished jobs that are kept up to a count, oldest first. */
  readonly kept: Record<FinalState, Set<Job>> = { completed: new Set(), failed: new Set(), cancelled: new Set() };
  /** The states whose kept jobs are about to be trimmed, each to its count. */
  readonly trimming = new Map<FinalState, number>();
  readonly lanes = new Lanes();
  readonly timers = new Timers();
  readonly limiter = new Limiter(this.lanes, this.timers);
  readonly mail = new Mail();
  readonly history = new History();
  readonly pausedQueues = new Set<string>();
  readonly nodes = new Map<string, Member>();
  readonly listeners = new Map<(signal: Signal) => void, string | undefined>();
  /** What follows from jobs that ended. It is a list, since a chain of 10,000 would overflow the stack. */
  readonly todo: Array<() => void> = [];
  readonly journal: Journal | undefined;

  now = 0;
  /** That of the node that joined last, and that of this exchange. */
  usualRetention: Retention = DEFAULT_RETENTION;
  retention: Retention = DEFAULT_RETENTION;
  /** Other nodes may have work because of this exchange. */
  wake = false;
  /** At equal priority, jobs with a group and jobs without one take turns. */
  groupsTurn = false;
  /** The best priority among the jobs that distributors hold. Claims leave slots free for those. */
  heldPriority = Infinity;
  patrolledAt = 0;
  leasesFrom = 0;

  readonly #kinds = new WeakMap<JobSpec, Kind>();
  #stamp = 0;

  constructor(journal?: Journal) {
    this.journal = journal;
  }

  /** Unique and rising, and about the time in microseconds. */
  stamp(): number {
    return (this.#stamp = Math.max(this.#stamp + 1, this.now * 1000));
  }

  kindOf(spec: JobSpec): Kind {
    let kind = this.#kinds.get(spec);
    if (kind) return kind;
    const { queue, name, node, strictNode, notNode, group, priority } = spec;
    const countKey = JSON.stringify([queue, name]);
    if (!this.counts.has(countKey)) {
      const counts = Object.fromEntries(JOB_STATES.map((state) => [state, 0])) as Kind['counts'];
      this.counts.set(countKey, { queue, name, counts });
    }
    const routeKey = countKey + JSON.stringify([node, strictNode, notNode, group !== undefined]);
    kind = {
      routeKey,
      laneKey: `${routeKey}${priority}\t${group ?? ''}`,
      labels: labelsOf(spec),
      counts: this.counts.get(countKey)!.counts,
    };
    this.#kinds.set(spec, kind);
    return kind;
  }

  /** Puts a job in a state, and in the one line that goes with it. */
  move(job: Job, state: JobState, front = false): void {
    const readyAt = job.owner && job.readyAt;
    this.#leaveLine(job);
    job.status.state = state;
    job.kind.counts[state]++;
    job.stamp = this.stamp();
    if (state === 'ready') {
      this.lanes.add(job, front, readyAt);
      this.wake = true;
    } else this.lines[state].append(job);
  }

  register(job: Job): void {
    this.jobs.set(job.id, job);
    for (const label of job.kind.labels) this.labels.set(label, (this.labels.get(label) ?? new Set<Job>()).add(job));
  }

  /** Forgets a job, and tells nobody. */
  remove(job: Job): void {
    this.#leaveLine(job);
    this.jobs.delete(job.id);
    this.releaseKey(job);
    this.limiter.release(job);
    this.clearTimer(job, 'expiry');
    for (const label of job.kind.labels) {
      const labelled = this.labels.get(label)!;
      if (labelled.delete(job) && labelled.size === 0) this.labels.delete(label);
    }
    this.journal?.dropped(job);
  }

  /** Every change of a job's status, apart from its start, is followed by this. */
  changed(job: Job): void {
    this.journal?.changed(job);
  }

  releaseKey({ status, spec }: Job): void {
    if (!status.holdsKey) return;
    status.holdsKey = undefined;
    this.keys.delete(spec.key!);
  }

  setTimer(job: Job, purpose: 'due' | 'expiry' | 'purge', at: number, fire: () => void): void {
    if (at < this.timers.nextAt) this.wake = true;
    (job.timers ??= {})[purpose] = this.timers.add(at, fire);
  }

  clearTimer(job: Job, purpose: 'due' | 'expiry' | 'purge'): void {
    this.timers.cancel(job.timers?.[purpose]);
  }

  #leaveLine(job: Job): void {
    if (!job.line) return;
    const { state } = job.status;
    job.kind.counts[state]--;
    if (state === 'ready') return this.lanes.remove(job);
    job.line.remove(job);
    job.owner = undefined;
    this.clearTimer(job, 'due');
    if (isFinal(state)) {
      this.clearTimer(job, 'purge');
      this.kept[state].delete(job);
    }
  }
}
