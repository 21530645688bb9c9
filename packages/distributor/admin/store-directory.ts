// Every place where a job can be: the app's storage, its backlog, and the storages of its nodes. Monitors read the
// list, and a command about one job, such as a cancel, is taken to wherever that job is.
import { setTimeout as sleep } from 'node:timers/promises';
import { formatDuration, hasCode, JobReactorError, realTime, shardOf, within } from '../../core/index.ts';
import { type JobCommand, type SendCommand, sendMessage, type Store } from '../../storage/index.ts';
import type { Backlog } from '../backlog/backlog.ts';
import type { EnqueueBuffer } from '../enqueue/enqueue-buffer.ts';
import type { Fleet } from '../fleet/fleet.ts';
import type { NodeLink } from '../senders/node-link.ts';

const RETRY_DELAY = 25;

export interface StoreDirectoryOptions {
  /** The app's own storage, if it has one. */
  appStore: Store | undefined;
  backlog: Backlog;
  fleet: Fleet;
  buffer: EnqueueBuffer;
  commandTimeout: number;
  /** Whether nodes that are up may not have linked yet. */
  expectsNodes: () => boolean;
}

export class StoreDirectory {
  readonly #options: StoreDirectoryOptions;
  /** How often `noteJobsMoved` has been called. */
  #moves = 0;
  #closed = false;

  constructor(options: StoreDirectoryOptions) {
    this.#options = options;
  }

  /** Each storage once, by the best way to it: the app's own connection, else a usable node, else any node. */
  all(): Store[] {
    const { appStore, backlog, fleet } = this.#options;
    const own = appStore ? [appStore, ...backlog.stores] : backlog.stores;
    const stores = new Map(own.map((store) => [store.identity, store]));
    for (const link of [...fleet.usable, ...fleet.links])
      if (!stores.has(link.storageId)) stores.set(link.storageId, readableStoreOf(link));
    return [...stores.values()];
  }

  /**
   * Applies the command wherever its job is. False if it changed nothing, or if there is no such job. A job that is on
   * its way to a store is in none, so the command is tried again for as long as it may have missed the job.
   */
  async command(command: JobCommand | SendCommand): Promise<boolean> {
    const { commandTimeout, expectsNodes } = this.#options;
    const deadline = realTime.now() + commandTimeout;
    for (;;) {
      this.checkOpen();
      const movesBefore = this.#moves;
      const wasPending = this.#isPending(command.id);
      const answer = wasPending ? Promise.resolve(false) : this.#sendToStores(command);
      const answeredInTime = await within(deadline - realTime.now(), answer);
      if (!answeredInTime) throw noAnswerError(commandTimeout);
      try {
        if (await answer) return true;
        const mayHaveMissedJob = wasPending || this.#moves !== movesBefore || expectsNodes();
        if (!mayHaveMissedJob) return false;
      } catch (error) {
        if (!hasCode(error, 'NODE_UNAVAILABLE', 'STORAGE_UNAVAILABLE') || realTime.now() > deadline) throw error;
      }
      if (realTime.now() > deadline) throw noAnswerError(commandTimeout);
      await sleep(RETRY_DELAY);
    }
  }

  /** Call this when a node has gone or has given jobs back, since a command in progress may then miss its job. */
  noteJobsMoved(): void {
    this.#moves++;
  }

  checkOpen(): void {
    if (this.#closed) throw new JobReactorError('STOPPED', 'the distributor has stopped');
  }

  close(): void {
    this.#closed = true;
  }

  #isPending(id: string): boolean {
    const pending = [...this.#options.buffer.pending()];
    return pending.some(({ job, related }) => (related ? related.some((each) => each.id === id) : job.id === id));
  }

  /** True as soon as one store says so, since a busy node may take long to say no. */
  #sendToStores(command: JobCommand | SendCommand): Promise<boolean> {
    return new Promise((resolve, reject) => {
      const answers = this.#storesToAsk(command.id).map(async (store) => {
        if (await applyTo(store, command)) resolve(true);
      });
      void Promise.allSettled(answers).then((results) => {
        const failure = results.find((result) => result.status === 'rejected');
        if (failure) reject(failure.reason);
        else resolve(false);
      });
    });
  }

  /** Only the store that is known to have the unfinished job, if any: another may have a finished job with its id. */
  #storesToAsk(id: string): Store[] {
    const { backlog, fleet } = this.#options;
    const store = backlog.storeOf(id) ?? [...fleet.links].find(({ strategy }) => strategy.hasJob?.(id))?.store;
    return store ? [store] : this.all();
  }
}

async function applyTo(store: Store, command: JobCommand | SendCommand): Promise<boolean> {
  if (command.type === 'send') return sendMessage(store, command);
  const [changed] = await store.sources[shardOf(command.id, store.sources.length)]!.command([command]);
  return changed === true;
}

function readableStoreOf({ responsive, store, strategy }: NodeLink): Store {
  return responsive ? store : (strategy.lastKnownStore?.() ?? store);
}

function noAnswerError(timeout: number): Error {
  return new JobReactorError('NODE_UNAVAILABLE', `a node or storage did not answer within ${formatDuration(timeout)}`);
}
