// The jobs that the app holds because no node can take them yet. They are kept in two memory storages that no node
// claims from, so their order, timers, duplicate checks and commands work as they do anywhere else.
import {
  type NodeCapabilities,
  Alarm,
  type Clock,
  decodeError,
  encodeError,
  isFinal,
  type JobCopy,
  type JobSpec,
  type Notice,
  type SharedControl,
} from '../../core/index.ts';
import {
  BacklogQueue,
  type Controls,
  FEATURES,
  invoke,
  type Reply,
  type Request,
  type Retention,
  SharedControls,
  type Source,
  sourceOf,
  sourceOver,
  type Store,
} from '../../storage/index.ts';
import { isRelated, isUnfinished } from '../enqueue/job-copies.ts';
import type { PendingEnqueue } from '../enqueue/pending-enqueue.ts';
import { PacedReceipts } from './paced-receipts.ts';

export interface BacklogOptions {
  distributorId: string;
  clock: Clock;
  retention: Partial<Retention> | undefined;
  maxJobs: number;
  deliver: (notice: Notice) => void;
  /** A command, such as a retry or a pause, has changed what is here. */
  changed: () => void;
  /** `takeFailures` may have some. */
  failuresWait: () => void;
  /** A command has set or removed a pause, a throttle or an override. */
  controlChanged: (control: SharedControl) => void;
}

export class Backlog {
  /** Jobs that go to whichever node first has a spare slot. */
  readonly awaitingSlot: BacklogQueue;
  /** Timed, keyed, limited and related jobs, which leave as soon as there is a node for them, free or not. */
  readonly awaitingNode: BacklogQueue;
  /** Those of the app's memory nodes. They hold back no job here, since the node that a job goes to does that. */
  readonly controls: Controls;
  readonly #queues: BacklogQueue[];
  /** One for each queue, since a monitor reads and commands each. */
  readonly #sharedControls: SharedControls[];
  /** Each queue as monitors and commands see it. */
  readonly #stores: Map<BacklogQueue, Store>;
  readonly #options: BacklogOptions;
  readonly #timerAlarm: Alarm;
  readonly #receipts = new PacedReceipts();
  /** Lone jobs for `awaitingSlot`, which `commit` stores together. */
  #uncommitted: PendingEnqueue[] = [];
  /** How many more jobs fit, as counted since `beginAdding`. */
  #room = 0;

  constructor(options: BacklogOptions) {
    const { clock } = options;
    this.#options = options;
    this.awaitingSlot = new BacklogQueue(clock);
    this.awaitingNode = new BacklogQueue(clock);
    this.#queues = [this.awaitingSlot, this.awaitingNode];
    this.controls = this.awaitingSlot.shard.db.controls;
    this.#sharedControls = [
      new SharedControls(this.awaitingSlot.shard.db, clock, options.controlChanged),
      new SharedControls(this.awaitingNode.shard.db, clock),
    ];
    this.#stores = new Map(this.#queues.map((queue, index) => [queue, this.#createStore(queue, index)]));
    this.#timerAlarm = new Alarm(clock, () => this.#queues.forEach((queue) => this.#runTimers(queue)));
  }

  /** Its unfinished jobs. */
  get size(): number {
    return this.awaitingSlot.size + this.awaitingNode.size;
  }

  /** The names of the job queues that have been paused through this app. */
  get pausedQueues(): ReadonlySet<string> {
    return this.awaitingSlot.pausedQueues;
  }

  get stores(): Store[] {
    return [...this.#stores.values()];
  }

  get sharedControls(): SharedControl[] {
    return this.#sharedControls[0]!.all;
  }

  /** Takes in a memory node's controls, and returns those that are news. */
  mergeControls(controls: SharedControl[]): SharedControl[] {
    const [news = []] = this.#sharedControls.map((each) => each.merge(controls));
    if (news.length > 0) for (const queue of this.#queues) this.#runTimers(queue);
    return news;
  }

  /** The queue that has this unfinished job. */
  queueOf(id: string): BacklogQueue | undefined {
    return this.#queues.find((queue) => {
      const state = queue.shard.stateOf(id);
      return state !== undefined && !isFinal(state);
    });
  }

  /** The store that has this unfinished job. */
  storeOf(id: string): Store | undefined {
    const queue = this.queueOf(id);
    return queue && this.#stores.get(queue);
  }

  /** Calls of `add` come between this and `commit`. */
  beginAdding(): void {
    this.#room = this.#options.maxJobs - this.size;
  }

  /** False if the backlog is full. A job that was accepted earlier is never turned away. */
  add(enqueue: PendingEnqueue, queue: BacklogQueue): boolean {
    if (enqueue.callerWaits && this.#room <= 0) return false;
    this.#room -= enqueue.related?.length ?? 1;
    if (queue === this.awaitingSlot && !enqueue.related) this.#uncommitted.push(enqueue);
    else this.#addNow(enqueue, queue);
    return true;
  }

  /** Stores the jobs that `add` has gathered, and answers their callers. */
  commit(): void {
    const enqueues = this.#uncommitted;
    if (enqueues.length === 0) return;
    this.#uncommitted = [];
    const jobs = enqueues.map(({ job }) => job);
    const joinedBurst = this.awaitingSlot.addToBurst(jobs);
    const receipt = joinedBurst ? undefined : this.#apply(this.awaitingSlot, { batches: [{ jobs }] }).receipts[0];
    const twins = receipt?.duplicates && new Map(receipt.duplicates);
    for (const [index, enqueue] of enqueues.entries()) this.#receipts.add(enqueue, twins?.get(index));
  }

  /** Takes out the ready jobs that a node with these abilities and this many slots would claim. */
  takeReady(capabilities: NodeCapabilities, slots: number, namedNodeIsFree: (spec: JobSpec) => boolean): JobCopy[] {
    const copies = this.awaitingSlot.takeReady(capabilities, slots, namedNodeIsFree);
    this.#room += copies.length;
    return copies;
  }

  takeAwaitingSlot(mayLeave: (spec: JobSpec) => boolean): JobCopy[] {
    return this.awaitingSlot.takeOut((job) => mayLeave(job.spec));
  }

  /** Related jobs are all taken out, whatever `mayLeave` says, since they can only be routed together. */
  takeAwaitingNode(mayLeave: (spec: JobSpec) => boolean): JobCopy[] {
    return this.awaitingNode.takeOut((job) => isRelated(job) || mayLeave(job.spec));
  }

  /** Takes a page of the jobs that failed here, such as by expiry, for a node that defines them to hear of. */
  takeFailures(capabilities: NodeCapabilities): JobCopy[] {
    return this.#queues
      .flatMap((queue) => queue.takeFailures(capabilities))
      .map(({ error, failures, ...job }) => ({ ...job, status: { state: 'failed', error, failures } }));
  }

  /** Takes in the jobs of a node that has gone. Each that was running counts a crash, and fails unless `mayRetry`. */
  addInterrupted(copies: JobCopy[], mayRetry: boolean): void {
    const queue = this.awaitingNode;
    this.#apply(queue, { batches: [{ jobs: copies }] });
    queue.interruptRunning(mayRetry);
    this.#runTimers(queue);
    // The interruptions are part of no reply, so their notices are read from the queue, a page at a time.
    for (;;) {
      const notices = queue.mailFor(this.#options.distributorId);
      if (notices.length === 0) return;
      this.#deliver(queue, notices);
    }
  }

  /** Fails accepted jobs that their storage will never take. They stay here, where a monitor can see them. */
  keepAsFailed(enqueue: PendingEnqueue, cause: Error): void {
    const { clock, deliver } = this.#options;
    const error = encodeError(cause);
    const status = { state: 'failed', error, finishedAt: clock.now(), settled: true } as const;
    const jobs = enqueue.jobs.map((job) => ({ ...job, status: { ...status, gated: job.status?.gated } }));
    for (const job of enqueue.jobs.filter(isUnfinished)) this.awaitingNode.noteFailure(job, error);
    this.#apply(this.awaitingNode, { batches: [{ jobs }] });
    for (const { id, spec, args } of jobs)
      deliver({ stamp: 0, to: '', ticket: spec.ticket ?? id, id, state: 'failed', error, args });
  }

  /** Returns the unfinished jobs. */
  close(): JobCopy[] {
    this.#timerAlarm.clear();
    this.#receipts.giveAll();
    return this.#queues.flatMap((queue) => queue.takeOut(({ status }) => !isFinal(status.state)));
  }

  #addNow(enqueue: PendingEnqueue, queue: BacklogQueue): void {
    const flow = enqueue.related && enqueue.job.status === undefined;
    const { refused, duplicates } = this.#apply(queue, { batches: [{ jobs: enqueue.jobs, flow }] }).receipts[0]!;
    if (refused === undefined) {
      const [, twin] = duplicates?.[0] ?? [];
      enqueue.accept(true, twin);
    } else if (enqueue.callerWaits) {
      enqueue.fail(decodeError(refused));
    } else {
      this.keepAsFailed(enqueue, decodeError(refused));
    }
  }

  #createStore(queue: BacklogQueue, index: number): Store {
    const command: Source['command'] = async (commands) => {
      const { answers } = this.#apply(queue, { commands });
      if (answers.includes(true)) this.#options.changed();
      return answers;
    };
    // `queue.shard` is read anew for each call, since it is the read that brings the shard up to date.
    const source = sourceOver((method, args) => invoke(sourceOf(queue.shard, command), method, args));
    return { identity: `${this.#options.distributorId}.${index}`, held: true, features: FEATURES, sources: [source] };
  }

  /** Any request runs the timers that are due, even an empty one. */
  #runTimers(queue: BacklogQueue): void {
    this.#apply(queue, {});
  }

  #apply(queue: BacklogQueue, request: Request): Reply {
    request.retention = this.#options.retention;
    const reply = queue.shard.apply(request);
    if (reply.wakeAt !== undefined) this.#timerAlarm.by(reply.wakeAt);
    if (queue.hasFailures) this.#options.failuresWait();
    if (reply.notices.length > 0) this.#deliver(queue, reply.notices);
    return reply;
  }

  #deliver(queue: BacklogQueue, notices: Notice[]): void {
    const { distributorId, deliver } = this.#options;
    const ours = notices.filter((notice) => notice.to === distributorId);
    queue.dropMail(distributorId, ours);
    // Feedbacks are users' code, which must not run in the middle of a flush.
    queueMicrotask(() => ours.forEach(deliver));
  }
}
