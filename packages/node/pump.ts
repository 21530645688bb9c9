import { Alarm, type BatchReceipt, ChurnMap, type Clock, JobReactorError } from '../core/index.ts';
import type { Command, KeptBatch, Reply, Report, Request, Shard } from '../storage/index.ts';
import type { Run } from './run.ts';

/** An exchange takes batches until it has this many jobs, so that no script runs long. */
const JOBS_PER_EXCHANGE = 1000;

interface Queued<Item, Answer> {
  item: Item;
  answer: (answer: Answer) => void;
}

/** What one exchange carries, and who waits for its reply. */
export interface Load {
  batches: Array<Queued<KeptBatch, BatchReceipt>>;
  commands: Array<Queued<Command[], boolean[]>>;
  reports: Report[];
  acks: NonNullable<Request['acks']>;
  flushed: Array<() => void>;
}

const emptyLoad = (): Load => ({ batches: [], commands: [], reports: [], acks: [], flushed: [] });

/** All that a node has gathered for one shard since its last exchange there, and the jobs that it runs from there. */
export class Pump {
  readonly index: number;
  readonly shard: Shard;
  readonly runs = new ChurnMap<string, Run>();
  /** The storage's clock less ours. */
  skew = 0;
  /** How many exchanges have left. */
  exchanges = 0;
  busy = false;
  /** The slots that are kept free for what its exchange may claim. */
  reserved = 0;
  /** How many replies have jobs that wait for another exchange before they begin. */
  unbegun = 0;
  /** The shard may have jobs for this node. */
  hungry = true;
  /** An exchange is due even with nothing to carry or claim. */
  due = true;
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
    this.#alarm = new Alarm(clock, () => this.poke());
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
  wake(): void {
    this.hungry = true;
    this.#kick();
  }

  /** Exchange in any case. */
  poke(): void {
    this.due = true;
    this.wake();
  }

  wakeAt(at: number | undefined): void {
    if (at !== undefined) this.#alarm.by(at - this.skew);
  }

  add(batch: KeptBatch, answer: (receipt: BatchReceipt) => void): void {
    this.#load.batches.push({ item: batch, answer });
    this.wake();
  }

  command(commands: Command[]): Promise<boolean[]> {
    this.wake();
    return new Promise((answer) => this.#load.commands.push({ item: commands, answer }));
  }

  report(report: Report): void {
    this.#load.reports.push(report);
    this.wake();
  }

  acknowledge(to: string, stamps: number[]): void {
    this.#load.acks.push({ to, stamps });
    this.#kick();
  }

  /** Resolves once all that was reported so far is stored. */
  flushed(): Promise<void> {
    this.#kick();
    return new Promise((resolve) => this.#load.flushed.push(resolve));
  }

  take(): Load {
    const load = this.#load;
    this.#load = emptyLoad();
    this.exchanges++;
    let taken = 0;
    for (let jobs = 0; taken < load.batches.length && jobs < JOBS_PER_EXCHANGE;)
      jobs += load.batches[taken++]!.item.jobs.length;
    if (taken < load.batches.length) {
      this.#load.batches = load.batches.splice(taken);
      // A command may be about a job in one of those.
      this.#load.commands = load.commands.splice(0);
    }
    return load;
  }

  /** The exchange failed, so this goes with the next. */
  putBack({ commands, reports, acks, flushed }: Load): void {
    const load = this.#load;
    load.commands = [...commands, ...load.commands];
    load.reports = [...reports, ...load.reports];
    load.acks = [...acks, ...load.acks];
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
    this.poke();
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
