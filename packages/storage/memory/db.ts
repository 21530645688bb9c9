// All that a memory storage holds. The functions in the files beside this one are its state changes.
import {
  HighTurnoverMap,
  type FinalState,
  isFinal,
  JOB_STATES,
  type JobSpec,
  type JobState,
  type StepRecord,
} from '../../core/index.ts';
import type { Control, Retention, Signal } from '../contract.ts';
import { Controls } from '../controls.ts';
import { DEFAULT_RETENTION, labelsOf } from '../rules.ts';
import { History } from './history.ts';
import { type Job, JobList, type JoinedNode, type SpecKeys, type TimerPurpose } from './job.ts';
import { Lanes } from './lanes.ts';
import { Limiter } from './limiter.ts';
import { Mail } from './mail.ts';
import { Timers } from './timers.ts';
import { UnheardFailures } from './unheard.ts';

/** Hears of every change to a job. A memory node replicates its jobs through this. */
export interface ChangeObserver {
  started(job: Job): void;
  /** Any other change of its status. */
  changed(job: Job): void;
  step(job: Job, step: StepRecord): void;
  gate(job: Job, index: number): void;
  /** It has been removed, or has finished and no other job needs it. */
  dropped(job: Job): void;
  /** Another distributor keeps its copy from now on. */
  adopt(job: Job, distributor: string | undefined): void;
}

const byState = <T>(make: () => T): Record<JobState, T> =>
  Object.fromEntries(JOB_STATES.map((state) => [state, make()])) as Record<JobState, T>;

export class Db {
  readonly jobs = new HighTurnoverMap<string, Job>();
  /** By `unique` or `debounce` key. */
  readonly keyHolders = new Map<string, Job>();
  readonly labels = new Map<string, Set<Job>>();
  /** The jobs in each state but `ready`. Ready jobs are in `lanes`. */
  readonly lists = byState(() => new JobList());
  /** By queue and name. */
  readonly counts = new Map<string, { queue: string; name: string; counts: SpecKeys['counts'] }>();
  /** Finished jobs that are kept up to a count, oldest first. */
  readonly kept: Record<FinalState, Set<Job>> = { completed: new Set(), failed: new Set(), cancelled: new Set() };
  /** The states whose kept jobs are about to be trimmed, each to its count. */
  readonly trimming = new Map<FinalState, number>();
  readonly lanes = new Lanes();
  readonly timers = new Timers();
  readonly limiter = new Limiter(this.lanes, this.timers);
  readonly mail = new Mail();
  readonly unheard = new UnheardFailures();
  readonly history = new History();
  readonly controls = new Controls();
  readonly pausedQueues = new Set<string>();
  readonly nodes = new Map<string, JoinedNode>();
  /** Subscribers to signals, each with its node's id if it is a node. */
  readonly listeners = new Map<(signal: Signal) => void, string | undefined>();
  /** What follows from jobs that ended. It is a list, since a chain of 10,000 calls would overflow the stack. */
  readonly followUps: Array<() => void> = [];
  readonly observer: ChangeObserver | undefined;

  /** Hears what each command has made of a control. A memory fleet passes its controls on through this. */
  onControl: ((control: Control) => void) | undefined;
  /** The time of the exchange under way. */
  now = 0;
  /** The retention rules of the node that joined last. */
  fleetRetention: Retention = DEFAULT_RETENTION;
  /** The retention rules of the exchange under way. */
  retention: Retention = DEFAULT_RETENTION;
  /** Whether other nodes may have work because of this exchange. */
  wakeOthers = false;
  /** At equal priority, jobs with a group and jobs without one take turns. This says whose turn it is. */
  groupsTurn = false;
  /** The best priority in the backlogs of linked apps. Claims take no worse job, so that slots stay free for those. */
  backlogPriority = Infinity;
  /** When a node last looked for dead nodes. */
  patrolledAt = 0;
  /** The end of the last outage, from which every lease started afresh. */
  leasesFrom = 0;

  #specKeys = new WeakMap<JobSpec, SpecKeys>();
  #stamp = 0;
  /** `counts` is pruned once it has this many entries. */
  #countsLimit = 100;

  constructor(observer?: ChangeObserver) {
    this.observer = observer;
  }

  /** Unique and rising, and about the time in microseconds. */
  stamp(): number {
    this.#stamp = Math.max(this.#stamp + 1, this.now * 1000);
    return this.#stamp;
  }

  keysOf(spec: JobSpec): SpecKeys {
    const known = this.#specKeys.get(spec);
    if (known) return known;
    const { queue, name, node, strictNode, notNode, group, priority } = spec;
    const countKey = JSON.stringify([queue, name]);
    if (!this.counts.has(countKey)) this.counts.set(countKey, { queue, name, counts: byState(() => 0) });
    const routeKey = countKey + JSON.stringify([node, strictNode, notNode, group !== undefined]);
    const keys = {
      routeKey,
      laneKey: `${routeKey}${priority}\t${group ?? ''}`,
      labels: labelsOf(spec),
      counts: this.counts.get(countKey)!.counts,
    };
    this.#specKeys.set(spec, keys);
    return keys;
  }

  /** Forgets the queues and names that no job has any more. Call it between exchanges. */
  pruneCounts(): void {
    if (this.counts.size < this.#countsLimit) return;
    for (const [key, { counts }] of this.counts)
      if (JOB_STATES.every((state) => counts[state] === 0)) this.counts.delete(key);
    this.#specKeys = new WeakMap();
    this.#countsLimit = 2 * this.counts.size + 100;
  }

  /** Puts a job in a state, and in the one list that goes with it. */
  move(job: Job, state: JobState, front = false): void {
    const readyStamp = job.owner && job.readyStamp;
    this.#leaveList(job);
    job.status.state = state;
    job.keys.counts[state]++;
    job.stamp = this.stamp();
    if (state === 'ready') {
      this.lanes.add(job, front, readyStamp);
      this.wakeOthers = true;
    } else this.lists[state].append(job);
  }

  /** Indexes a new job. It is in no state until it is moved to one. */
  register(job: Job): void {
    this.jobs.set(job.id, job);
    for (const label of job.keys.labels) {
      const labelled = this.labels.get(label) ?? new Set<Job>();
      this.labels.set(label, labelled.add(job));
    }
  }

  /** Forgets a job, and tells none of those that await it. */
  remove(job: Job): void {
    this.#leaveList(job);
    this.jobs.delete(job.id);
    this.releaseKey(job);
    this.limiter.release(job);
    this.clearTimer(job, 'expiry');
    for (const label of job.keys.labels) {
      const labelled = this.labels.get(label)!;
      labelled.delete(job);
      if (labelled.size === 0) this.labels.delete(label);
    }
    this.observer?.dropped(job);
  }

  /** Call it after every change of a job's status, apart from its start. */
  changed(job: Job): void {
    this.observer?.changed(job);
  }

  releaseKey({ status, spec }: Job): void {
    if (!status.holdsKey) return;
    status.holdsKey = undefined;
    this.keyHolders.delete(spec.key!);
  }

  setTimer(job: Job, purpose: TimerPurpose, at: number, fire: () => void): void {
    if (at < this.timers.nextAt) this.wakeOthers = true;
    job.timers ??= {};
    job.timers[purpose] = this.timers.add(at, fire);
  }

  clearTimer(job: Job, purpose: TimerPurpose): void {
    this.timers.cancel(job.timers?.[purpose]);
  }

  #leaveList(job: Job): void {
    if (!job.list) return;
    const { state } = job.status;
    job.keys.counts[state]--;
    if (state === 'ready') return this.lanes.remove(job);
    job.list.remove(job);
    job.owner = undefined;
    this.clearTimer(job, 'due');
    if (isFinal(state)) {
      this.clearTimer(job, 'purge');
      this.kept[state].delete(job);
    }
  }
}
