import {
  type Abilities,
  Alarm,
  type Clock,
  type JobCopy,
  decodeError,
  encodeError,
  isFinal,
  type JobSpec,
  type Notice,
} from '../../core/index.ts';
import {
  BacklogQueue,
  invoke,
  type Reply,
  type Request,
  type Retention,
  type Source,
  sourceOf,
  sourceOver,
  type Store,
} from '../../storage/index.ts';
import { hasRelatives } from '../enqueue/related-jobs.ts';
import type { PendingEnqueue } from '../enqueue/pending-enqueue.ts';
import { PacedReceipts } from './paced-receipts.ts';

export interface BacklogOptions {
  id: string;
  clock: Clock;
  retention: Partial<Retention> | undefined;
  limit: number;
  heard: (notice: Notice) => void;
  /** A command has changed what is here. */
  changed: () => void;
}

/** The jobs that the app holds. They are in memory storages, so they keep their order, timers, twins and commands. */
export class Backlog {
  /** Jobs that go to whichever node first has a free slot. */
  readonly queue: BacklogQueue;
  /** Jobs that go to a node at once, as soon as there is one for them: timed ones, keyed ones and families. */
  readonly awaitingNode: BacklogQueue;
  readonly stores: Store[];
  readonly #options: BacklogOptions;
  readonly #alarm: Alarm;
  readonly #receipts = new PacedReceipts();
  #staged: PendingEnqueue[] = [];
  #room = 0;

  constructor(options: BacklogOptions) {
    const { id, clock } = options;
    this.#options = options;
    const shards = [(this.queue = new BacklogQueue(clock)), (this.awaitingNode = new BacklogQueue(clock))];
    this.#alarm = new Alarm(clock, () => shards.forEach((shard) => this.#apply(shard, {})));
    this.stores = shards.map((shard, index) => ({
      identity: `${id}.${index}`,
      held: true,
      sources: [this.#sourceOf(shard)],
    }));
  }

  get size(): number {
    return this.queue.size + this.awaitingNode.size;
  }

  /** Where an unfinished job is. */
  shardOf(id: string): BacklogQueue | undefined {
    return [this.queue, this.awaitingNode].find((shard) => !isFinal(shard.shard.stateOf(id) ?? 'completed'));
  }

  begin(): void {
    this.#room = this.#options.limit - this.size;
  }

  /** False if it is full. A job that was accepted before is never turned away. */
  hold(enqueue: PendingEnqueue, shard: BacklogQueue): boolean {
    if (enqueue.open && this.#room <= 0) return false;
    this.#room -= enqueue.related?.length ?? 1;
    if (shard === this.queue && !enqueue.related) return this.#staged.push(enqueue) > 0;
    const flow = enqueue.related && enqueue.job.status === undefined;
    const { refused, duplicates } = this.#apply(shard, { batches: [{ jobs: enqueue.jobs, flow }] }).receipts[0]!;
    if (refused === undefined) enqueue.accept(true, duplicates?.[0]?.[1]);
    else if (enqueue.open) enqueue.fail(decodeError(refused));
    else this.keepAsFailed(enqueue, decodeError(refused));
    return true;
  }

  end(): void {
    const enqueues = this.#staged;
    if (enqueues.length === 0) return;
    this.#staged = [];
    const jobs = enqueues.map(({ job }) => job);
    const { duplicates } = this.queue.addToBurst(jobs)
      ? {}
      : this.#apply(this.queue, { batches: [{ jobs }] }).receipts[0]!;
    const twins = duplicates && new Map(duplicates);
    for (const [index, enqueue] of enqueues.entries()) this.#receipts.add(enqueue, twins?.get(index));
  }

  takeFor(abilities: Abilities, slots: number, preferredIsFree: (spec: JobSpec) => boolean): JobCopy[] {
    const copies = this.queue.takeReady(abilities, slots, preferredIsFree);
    this.#room += copies.length;
    return copies;
  }

  /** Takes out the parked jobs that may have a place now. Families come out whole, to be judged as one. */
  takeAwaitingNode(mayGo: (spec: JobSpec) => boolean): JobCopy[] {
    return this.awaitingNode.takeOut((job) => hasRelatives(job) || mayGo(job.spec));
  }

  /** The jobs of a node that has gone. Those that it was running count a crash. */
  recover(copies: JobCopy[], mayRetry: boolean): void {
    this.#apply(this.awaitingNode, { batches: [{ jobs: copies }] });
    this.awaitingNode.interruptRunning(mayRetry);
    this.#apply(this.awaitingNode, {});
    const { id } = this.#options;
    for (let mail = this.awaitingNode.mailFor(id); mail.length > 0; mail = this.awaitingNode.mailFor(id))
      this.#hear(this.awaitingNode, mail);
  }

  /** Keeps as failed the jobs that were accepted here and that their storage will never take. */
  keepAsFailed(enqueue: PendingEnqueue, error: Error): void {
    const text = encodeError(error);
    const status = { state: 'failed', error: text, finishedAt: this.#options.clock.now(), settled: true } as const;
    const jobs = enqueue.jobs.map((job) => ({ ...job, status: { ...status, gated: job.status?.gated } }));
    this.#apply(this.awaitingNode, { batches: [{ jobs }] });
    for (const { id, spec, args } of jobs)
      this.#options.heard({ stamp: 0, to: '', ticket: spec.ticket ?? id, id, state: 'failed', error: text, args });
  }

  /** Returns what was left. */
  close(): JobCopy[] {
    this.#alarm.clear();
    this.#receipts.giveAll();
    return [this.queue, this.awaitingNode].flatMap((shard) => shard.takeOut(({ status }) => !isFinal(status.state)));
  }

  #sourceOf(queue: BacklogQueue): Source {
    const command: Source['command'] = async (commands) => {
      const { answers } = this.#apply(queue, { commands });
      if (answers.includes(true)) this.#options.changed();
      return answers;
    };
    return sourceOver((method, args) => invoke(sourceOf(queue.shard, command), method, args));
  }

  #apply(shard: BacklogQueue, request: Request): Reply {
    request.retention = this.#options.retention;
    const reply = shard.shard.apply(request);
    if (reply.wakeAt !== undefined) this.#alarm.by(reply.wakeAt);
    if (reply.notices.length > 0) this.#hear(shard, reply.notices);
    return reply;
  }

  #hear(shard: BacklogQueue, notices: Notice[]): void {
    const { id: to, heard } = this.#options;
    const ours = notices.filter((notice) => notice.to === to);
    shard.dropMail(to, ours);
    // Feedbacks are users' code, which must not run in the middle of routing.
    queueMicrotask(() => ours.forEach(heard));
  }
}
