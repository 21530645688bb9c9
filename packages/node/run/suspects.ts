// Finds the job that crashes nodes. A suspect is a job that was running in several crashes. The `Runner` gives suspects
// to this queue, which tries them in rounds, on a node that meanwhile takes only more urgent jobs.
//
// A round of one is a solo trial: a crash then has one cause, and fails that job. Many suspects would take too long that
// way, so they share rounds. A crash in a shared round blames nobody, and each job of that round is next tried solo.
import { Alarm, type Clock, SUSPECT_CRASHES } from '../../core/index.ts';
import type { ClaimedJob } from '../../storage/index.ts';
import type { Run } from './run.ts';

/** Up to this many suspects each get a solo trial. More are spread over `SHARED_ROUNDS`. */
const MAX_SOLO_TRIALS = 24;
const SHARED_ROUNDS = 12;
/** How long a round waits for other jobs to end, before it runs beside those that are left. */
const MAX_WAIT = 10_000;
/** How long a solo trial keeps urgent jobs out. If one starts after that, the trial counts as shared. */
const SOLO_TIME = 1000;
/** After this many crashes a trial stays solo to its end, or urgent jobs could shield the culprit for ever. */
const EXCLUSIVE_CRASHES = 4;
/** While suspects wait, an exchange this often keeps their places in a rate limit's window. */
const REVIEW_INTERVAL = 1000;

const crashesOf = ({ status }: ClaimedJob): number => status?.crashes ?? 0;

/** A job that storage has already failed for its crashes is no suspect, since its handler will not be called. */
export function isSuspect(job: ClaimedJob): boolean {
  return crashesOf(job) >= SUSPECT_CRASHES && job.status?.doomed === undefined;
}

interface SuspectQueueOptions {
  clock: Clock;
  concurrency: number;
  /** Storage has the feature `transitions`. Without it, every trial is solo and keeps all other jobs out. */
  mayShare: boolean;
  /** How many runs the node has, waiting suspects included. */
  running: () => number;
  start: (runs: Run[]) => void;
  /** The node may take jobs that it could not before. */
  opened: () => void;
}

export class SuspectQueue {
  readonly #options: SuspectQueueOptions;
  readonly #alarm: Alarm;
  readonly #waiting = new Set<Run>();
  /** The suspects of the latest round that have not ended. */
  readonly #round = new Set<Run>();
  #solo: { run: Run; admitsUrgentAt: number } | undefined;
  #roundSize = 1;
  /** Since when the next round has been waiting for other jobs. */
  #blockedSince: number | undefined;
  /** How many sets of runs start once storage has answered. */
  #pendingStarts = 0;
  /** Between two rounds comes one exchange, which may claim urgent jobs. */
  #isBetweenRounds = false;

  constructor(options: SuspectQueueOptions) {
    this.#options = options;
    this.#alarm = new Alarm(options.clock, () => this.#review());
  }

  /** Suspects are waiting, or one is on a solo trial. */
  get active(): boolean {
    return this.#solo !== undefined || this.#waiting.size > 0;
  }

  /** Some claimed jobs have yet to start. */
  get holdsRuns(): boolean {
    return this.#waiting.size > 0 || this.#pendingStarts > 0;
  }

  /** While it is `active`: the worst priority that counts as urgent. */
  get urgentPriority(): number {
    let worst = this.#solo?.run.job.spec.priority ?? -Infinity;
    for (const { job } of this.#waiting) worst = Math.max(worst, job.spec.priority);
    return worst - 1;
  }

  /** While it is `active`: how many urgent jobs may start. */
  get urgentSlots(): number {
    const { clock, mayShare } = this.#options;
    if (!mayShare || (this.#solo && clock.now() < this.#solo.admitsUrgentAt)) return 0;
    return this.#unusedSlots;
  }

  get #unusedSlots(): number {
    return Math.max(this.#options.concurrency - this.#options.running() + this.#waiting.size, 0);
  }

  add(run: Run): void {
    this.#waiting.add(run);
    if (!this.#options.mayShare) return;
    const { size } = this.#waiting;
    if (size > MAX_SOLO_TRIALS) this.#roundSize = Math.max(this.#roundSize, Math.ceil(size / SHARED_ROUNDS));
    run.report({ id: run.job.id, type: 'solo', trial: 'queued' });
  }

  /** Starts the other jobs of a claim, and then the next round if it is due. */
  startBeside(runs: Run[]): void {
    const solo = this.#solo;
    if (runs.length > 0 && solo && solo.admitsUrgentAt < Infinity) {
      this.#solo = undefined;
      this.#startOnceStored([solo.run], 'shared', runs);
    } else {
      this.#options.start(runs);
    }
    this.#startRoundIfDue();
  }

  /** Call this for every run that ends. */
  runEnded(run: Run): void {
    if (!this.active && this.#round.size === 0) return;
    const wasWaiting = this.#waiting.delete(run);
    const endsRound = this.#round.delete(run) && this.#round.size === 0;
    if (this.#solo?.run === run) this.#solo = undefined;
    if (wasWaiting || endsRound) this.#options.opened();
    if (this.#waiting.size === 0) {
      this.#roundSize = 1;
      this.#blockedSince = undefined;
    } else if (endsRound) {
      void this.#startRoundAfterExchange(run);
    } else {
      this.#startRoundIfDue();
    }
  }

  /** Hands back the suspects that have not had their turn. */
  releaseWaiting(): void {
    const waiting = [...this.#waiting];
    this.#waiting.clear();
    for (const run of waiting) run.release();
  }

  close(): void {
    this.#alarm.clear();
  }

  async #startRoundAfterExchange({ buffer }: Run): Promise<void> {
    this.#isBetweenRounds = true;
    await buffer.flushed();
    this.#isBetweenRounds = false;
    this.#startRoundIfDue();
  }

  #startRoundIfDue(): void {
    const [first] = this.#waiting;
    if (!first) return;
    const { clock, running } = this.#options;
    const now = clock.now();
    this.#alarm.by(now + REVIEW_INTERVAL);
    if (this.#solo || this.#isBetweenRounds || this.#unusedSlots === 0) return;

    const isSolo = this.#roundSize === 1 || crashesOf(first.job) > SUSPECT_CRASHES;
    const isBlocked = isSolo ? running() > this.#waiting.size : this.#round.size > 0;
    this.#blockedSince = isBlocked ? (this.#blockedSince ?? now) : undefined;
    if (this.#blockedSince !== undefined && now < this.#blockedSince + MAX_WAIT) return;
    // A job that has outlasted one solo trial's wait is not waited for again. Each shared round gets its own time.
    if (!isSolo) this.#blockedSince = undefined;
    this.#startRound(isSolo ? [first] : this.#nextSharers(), isSolo);
  }

  #nextSharers(): Run[] {
    const sharers = [...this.#waiting].filter(({ job }) => crashesOf(job) === SUSPECT_CRASHES);
    return sharers.slice(0, Math.min(this.#roundSize, this.#unusedSlots));
  }

  #startRound(runs: Run[], isSolo: boolean): void {
    const { clock, mayShare, opened } = this.#options;
    this.#round.clear();
    for (const run of runs) {
      this.#waiting.delete(run);
      this.#round.add(run);
    }
    if (isSolo) {
      const run = runs[0]!;
      const isExclusive = !mayShare || crashesOf(run.job) >= EXCLUSIVE_CRASHES;
      this.#solo = { run, admitsUrgentAt: isExclusive ? Infinity : clock.now() + SOLO_TIME };
      this.#alarm.by(this.#solo.admitsUrgentAt);
    }
    if (!this.active) opened();
    this.#startOnceStored(runs, isSolo ? undefined : 'shared', runs);
  }

  /** Storage must know whom to blame before any of `runs` gets its chance to end this process. */
  #startOnceStored(suspects: Run[], trial: 'shared' | undefined, runs: Run[]): void {
    for (const run of suspects) run.report({ id: run.job.id, type: 'solo', trial });
    this.#pendingStarts++;
    void Promise.all(suspects.map(({ buffer }) => buffer.flushed())).then(() => {
      this.#pendingStarts--;
      this.#options.start(runs);
      // That exchange tells a rate limit that they have begun.
      for (const { buffer } of runs) buffer.requestExchange();
    });
  }

  #review(): void {
    for (const { buffer } of this.#waiting) buffer.requestExchange();
    const admitsUrgentAt = this.#solo?.admitsUrgentAt ?? 0;
    if (admitsUrgentAt > this.#options.clock.now()) this.#alarm.by(admitsUrgentAt);
    else this.#options.opened();
    this.#startRoundIfDue();
  }
}
