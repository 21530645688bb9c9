import { Alarm, type BatchReceipt, ChurnMap, type Clock, JobReactorError } from '../../core/index.ts';
import {
  bytesOfJobs,
  bytesOfReport,
  type Command,
  JOBS_PER_EXCHANGE,
  type ReplicatedBatch,
  PAGE_BYTES,
  type Reply,
  type Report,
  type Request,
  type Shard,
} from '../../storage/index.ts';
import type { Run } from '../run/run.ts';

interface Queued<Item, Answer> {
  item: Item;
  answer: (answer: Answer) => void;
}

/** What one exchange carries, and who waits for its reply. */
export interface PendingWork {
  batches: Array<Queued<ReplicatedBatch, BatchReceipt>>;
  commands: Array<Queued<Command[], boolean[]>>;
  reports: Report[];
  acks: NonNullable<Request['acks']>;
  /** Each waits until storage has the reports that were gathered before it, which are `after` many. */
  flushed: Array<{ after: number; resolve: () => void }>;
}

/** Takes out of `items` those that do not fit, and returns them. An item fits an empty exchange, however large it is. */
function cutOff<Item>(
  items: Item[],
  budget: { bytes: number },
  jobsOf: (item: Item) => number,
  bytesOf: (item: Item) => number,
): Item[] {
  let jobs = 0;
  for (let index = 0; index < items.length; index++) {
    const bytes = bytesOf(items[index]!);
    jobs += jobsOf(items[index]!);
    const isOverBytes = budget.bytes > 0 && budget.bytes + bytes > PAGE_BYTES;
    if (isOverBytes || (index > 0 && jobs > JOBS_PER_EXCHANGE)) return items.splice(index);
    budget.bytes += bytes;
  }
  return [];
}

const jobsOfReport = (report: Report): number => 1 + (('spawns' in report && report.spawns?.length) || 0);

const emptyLoad = (): PendingWork => ({ batches: [], commands: [], reports: [], acks: [], flushed: [] });

/** All that a node has gathered for one shard since its last exchange there, and the jobs that it runs from there. */
export class ShardBuffer {
  readonly index: number;
  readonly shard: Shard;
  readonly runs = new ChurnMap<string, Run>();
  /** The storage's clock less ours. */
  clockOffset = 0;
  /** How many exchanges have left. */
  exchangeCount = 0;
  busy = false;
  /** The slots that are kept free for what its exchange may claim. */
  reserved = 0;
  /** How many replies have jobs that wait for another exchange before they begin. */
  unbegun = 0;
  /** The shard may have jobs for this node. */
  mayHaveJobs = true;
  /** An exchange is due even with nothing to carry or claim. */
  due = true;
  /** At the last heartbeat, no node was running a job of this shard. */
  quiet = false;
  mustJoin = true;
  mustReconcile = false;
  mustPatrol = false;

  readonly #kick: () => void;
  readonly #alarm: Alarm;
  #load = emptyLoad();

  constructor(index: number, shard: Shard, clock: Clock, kick: () => void) {
    this.index = index;
    this.shard = shard;
    this.#kick = kick;
    this.#alarm = new Alarm(clock, () => this.requestExchange());
  }

  get loaded(): boolean {
    const { batches, commands, reports, acks, flushed } = this.#load;
    return this.due || reports.length + batches.length + commands.length + acks.length + flushed.length > 0;
  }

  /** The jobs that storage should have down as this node's. */
  get holding(): string[] {
    return [...this.runs.keys(), ...this.#load.reports.map(({ id }) => id)];
  }

  /** Claim, if there is a free slot. */
  requestClaim(): void {
    this.mayHaveJobs = true;
    this.#kick();
  }

  /** Exchange in any case. */
  requestExchange(): void {
    this.due = true;
    this.requestClaim();
  }

  wakeAt(at: number | undefined): void {
    if (at !== undefined) this.#alarm.by(at - this.clockOffset);
  }

  add(batch: ReplicatedBatch, answer: (receipt: BatchReceipt) => void): void {
    this.#load.batches.push({ item: batch, answer });
    this.requestClaim();
  }

  command(commands: Command[]): Promise<boolean[]> {
    this.requestClaim();
    return new Promise((answer) => this.#load.commands.push({ item: commands, answer }));
  }

  addReport(report: Report): void {
    this.#load.reports.push(report);
    this.requestClaim();
  }

  acknowledge(to: string, stamps: number[]): void {
    this.#load.acks.push({ to, stamps });
    this.#kick();
  }

  /** Resolves once all that was reported so far is stored. */
  flushed(): Promise<void> {
    this.#kick();
    return new Promise((resolve) => this.#load.flushed.push({ after: this.#load.reports.length, resolve }));
  }

  /** What the next exchange carries. Beyond its budget of jobs and bytes, the rest stays for the one after. */
  take(): PendingWork {
    const load = this.#load;
    const rest = emptyLoad();
    this.#load = rest;
    this.exchangeCount++;
    const { reports, batches } = load;
    // They take turns to go first, so that a stream of large reports cannot shut out new jobs, or the other way round.
    const budget = { bytes: 0 };
    if (this.exchangeCount % 2 === 0) rest.reports = cutOff(reports, budget, jobsOfReport, bytesOfReport);
    rest.batches = cutOff(
      batches,
      budget,
      ({ item }) => item.jobs.length,
      ({ item }) => bytesOfJobs(item.jobs),
    );
    if (this.exchangeCount % 2 === 1) rest.reports = cutOff(reports, budget, jobsOfReport, bytesOfReport);
    const sent = reports.length;
    const firstLeft = rest.reports.length > 0 ? load.flushed.findIndex(({ after }) => after > sent) : -1;
    if (firstLeft >= 0)
      rest.flushed = load.flushed.splice(firstLeft).map(({ after, resolve }) => ({ after: after - sent, resolve }));
    // A command may be about a job among those.
    if (rest.reports.length + rest.batches.length > 0) rest.commands = load.commands.splice(0);
    return load;
  }

  /** The exchange failed, so this goes with the next. */
  putBack({ commands, reports, acks, flushed }: PendingWork): void {
    const load = this.#load;
    load.commands = [...commands, ...load.commands];
    load.reports = [...reports, ...load.reports];
    load.acks = [...acks, ...load.acks];
    for (const waiter of load.flushed) waiter.after += reports.length;
    load.flushed = [...flushed, ...load.flushed];
  }

  /** Takes in what the reply says of this node's standing, and of the jobs that were taken from it. */
  applyStanding({ standing, revoked }: Reply): void {
    for (const id of revoked) this.revoke(id, new JobReactorError('JOB_CANCELLED', 'the job was cancelled', { id }));
    if (standing === undefined) return;
    if (standing === 'lost')
      this.revokeAll(new JobReactorError('LEASE_LOST', 'this node lost its lease, so the job runs elsewhere'));
    if (standing !== 'behind') this.mustJoin = true;
    this.mustReconcile = true;
    this.requestExchange();
  }

  revokeAll(reason: Error): void {
    for (const id of this.holding) this.revoke(id, reason);
  }

  /** Whatever the run has yet to say must not be taken for news of a later run of the same job. */
  revoke(id: string, reason: Error): void {
    this.#load.reports = this.#load.reports.filter((report) => report.id !== id);
    const run = this.runs.get(id);
    run?.abort(reason);
    run?.end(undefined);
  }

  close(): void {
    this.#alarm.clear();
  }
}
