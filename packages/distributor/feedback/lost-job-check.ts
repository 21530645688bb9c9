// A shared storage can lose jobs, as Redis does when it restarts empty or fails over. No notice ever comes of those, so
// this looks now and then whether the jobs that the app awaits are still there, and fails the feedbacks of the others.
//
// Storage removes a job and leaves its notice in one step. So a job is lost if it is missing, and a later read of all the
// app's mail has no notice of it. Wherever there is doubt, as when a storage does not answer, the job is not lost.
import { encodeError, JobReactorError, shardOf, show, within } from '../../core/index.ts';
import { isFullPage, type Source, type Store } from '../../storage/index.ts';
import type { FeedbackRegistry } from './feedback-registry.ts';

/** How many jobs a round looks for while nothing seems wrong, and how many one read asks about. */
const SAMPLE_SIZE = 250;
const READ_TIMEOUT = 4000;

/** What the check needs to know of a link to a node. */
interface LinkedStorage {
  storageId: string;
  storageIsShared: boolean;
}

interface Awaited {
  ticket: string;
  id: string;
}

export interface LostJobCheckOptions {
  distributorId: string;
  feedbacks: FeedbackRegistry;
  links: () => Iterable<LinkedStorage>;
  /** Every store that can be reached. */
  stores: () => Store[];
  /** Gives a test of whether a job is in the app at this moment: held, or on its way to a store. */
  jobsInApp: () => (id: string) => boolean;
}

export class LostJobCheck {
  readonly #options: LostJobCheckOptions;
  /** By identity, the last round in which each shared storage could be reached through a node. */
  readonly #lastReached = new Map<string, number>();
  #lastMemoryRound = -Infinity;
  #round = 0;
  #checksAll = false;
  #isChecking = false;

  constructor(options: LostJobCheckOptions) {
    this.#options = options;
  }

  /** Call this for each new link, which may take a job and be gone before the next round. */
  noteLink({ storageId, storageIsShared }: LinkedStorage): void {
    if (storageIsShared) this.#lastReached.set(storageId, this.#round);
    else this.#lastMemoryRound = this.#round;
  }

  /** Storage may have lost data, so the next round looks for every awaited job. */
  suspectLoss(): void {
    this.#checksAll = true;
  }

  /** Call this every few seconds. A job is first looked for in the second round that finds it awaited. */
  async runRound(): Promise<void> {
    this.#round++;
    for (const link of this.#options.links()) this.noteLink(link);
    if (this.#options.feedbacks.size === 0) return;
    const stores = this.#options.stores().filter(({ held }) => !held);
    const awaited = this.#awaitedIn(stores);
    if (this.#isChecking || awaited.length === 0 || stores.length === 0) return;

    this.#isChecking = true;
    // Lost jobs are mostly neighbours, so the sample is spread evenly. It moves on by one with each round.
    const stride = this.#checksAll ? 1 : Math.ceil(awaited.length / SAMPLE_SIZE);
    this.#checksAll = false;
    const sample = awaited.filter((_, index) => index % stride === this.#round % stride);
    const foundLoss = await this.#failLost(sample, stores);
    if (foundLoss && stride > 1) await this.#failLost(awaited, stores);
    this.#isChecking = false;
  }

  /** The jobs that have been awaited for a whole round, and can only be in one of these stores. */
  #awaitedIn(stores: Store[]): Awaited[] {
    // Jobs move between memory nodes, so none that was awaited beside one is ever sure to be missing.
    let lastBlindRound = this.#lastMemoryRound;
    for (const [storageId, round] of this.#lastReached)
      if (!stores.some(({ identity }) => identity === storageId)) lastBlindRound = Math.max(lastBlindRound, round);
    const awaited: Awaited[] = [];
    for (const [ticket, feedback] of this.#options.feedbacks.entries()) {
      if (feedback.acceptedJobId === undefined) continue;
      feedback.firstRound ??= this.#round;
      const isDue = feedback.firstRound < this.#round && feedback.firstRound > lastBlindRound + 1;
      if (isDue) awaited.push({ ticket, id: feedback.acceptedJobId });
    }
    if (awaited.length === 0) return awaited;
    const isInApp = this.#options.jobsInApp();
    return awaited.filter(({ id }) => !isInApp(id));
  }

  /** Returns whether any of the jobs had gone. The registry ignores the failure of one that has had its notice. */
  async #failLost(jobs: Awaited[], stores: Store[]): Promise<boolean> {
    let gone = jobs;
    for (const { sources } of stores) {
      const byShard = sources.map((): Awaited[] => []);
      for (const job of gone) byShard[shardOf(job.id, sources.length)]!.push(job);
      const reads = sources.map((source, shard) => this.#goneFrom(source, byShard[shard]!).catch(() => []));
      gone = (await Promise.all(reads)).flat();
    }
    const { distributorId: to, feedbacks } = this.#options;
    for (const { ticket, id } of gone) {
      const message = `storage has lost the job ${show(id)} or its outcome, as Redis may in a restart or a failover`;
      const error = encodeError(new JobReactorError('JOB_LOST', message, { id }));
      feedbacks.deliver({ to, ticket, id, state: 'failed', error, stamp: 0 });
    }
    return gone.length > 0;
  }

  /** The jobs that the shard does not have. Any notices that it has of them are delivered first. */
  async #goneFrom(source: Source, jobs: Awaited[]): Promise<Awaited[]> {
    const missing: Awaited[] = [];
    for (let from = 0; from < jobs.length; from += SAMPLE_SIZE) {
      const page = jobs.slice(from, from + SAMPLE_SIZE);
      const isStored = await inTime(source.has(page.map(({ id }) => id)));
      missing.push(...page.filter((_, index) => isStored[index] === false));
    }
    if (missing.length === 0) return missing;
    const notices = await inTime(source.mail(this.#options.distributorId));
    for (const notice of notices) this.#options.feedbacks.deliver(notice);
    return isFullPage(notices) ? [] : missing;
  }
}

async function inTime<T>(read: Promise<T>): Promise<T> {
  if (!(await within(READ_TIMEOUT, read))) throw new Error('storage does not answer');
  return read;
}
