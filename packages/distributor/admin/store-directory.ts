// Every place that a job can be in, for monitors and for commands about one job.
import { setTimeout as sleep } from 'node:timers/promises';
import { type Clock, formatDuration, hasCode, JobReactorError, realTime, shardOf, within } from '../../core/index.ts';
import {
  invoke,
  type JobCommand,
  MemoryShard,
  type Retention,
  sourceOver,
  type Store,
  storeOf,
} from '../../storage/index.ts';
import type { Backlog } from '../backlog/backlog.ts';
import type { StorageSender } from '../senders/storage-sender.ts';
import type { Fleet } from '../fleet/fleet.ts';
import type { EnqueueBuffer } from '../enqueue/enqueue-buffer.ts';
import type { NodeLink } from '../senders/node-link.ts';

const RETRY_AFTER = 25;

export interface StoreDirectoryOptions {
  fleet: Fleet;
  backlog: Backlog;
  buffer: EnqueueBuffer;
  storageSender: StorageSender | undefined;
  retention: Partial<Retention> | undefined;
  clock: Clock;
  timeout: number;
  /** Nodes that are up may not have linked yet. */
  expectsNodes: () => boolean;
}

export class StoreDirectory {
  /** Rises when a node gives jobs back or is lost, so that a search can tell that it may have missed one. */
  moves = 0;
  closed = false;
  readonly #options: StoreDirectoryOptions;
  readonly #own: Store | undefined;

  constructor(options: StoreDirectoryOptions) {
    this.#options = options;
    this.#own = options.storageSender && storeOf(options.storageSender.connection, options.retention);
  }

  all(): Store[] {
    const { fleet, backlog } = this.#options;
    const stores = new Map(
      [...(this.#own ? [this.#own] : []), ...backlog.stores].map((store) => [store.identity, store]),
    );
    for (const link of [...fleet.usable, ...fleet.links]) {
      const { identity, sources, responsive, replica } = link;
      if (!stores.has(identity))
        stores.set(identity, responsive || !replica ? { identity, sources } : this.#lastKnownStore(link));
    }
    return [...stores.values()];
  }

  /** Has it applied wherever the job is. False if nothing changed, or there is no such job. */
  async command(command: JobCommand): Promise<boolean> {
    const { timeout, buffer, expectsNodes } = this.#options;
    const deadline = realTime.now() + timeout;
    for (;;) {
      if (this.closed) throw new JobReactorError('STOPPED', 'the distributor has stopped');
      const { moves } = this;
      const travels = [...buffer.pending()].some(({ job, related }) =>
        related ? related.some(({ id }) => id === command.id) : job.id === command.id,
      );
      const asked = travels ? Promise.resolve(false) : this.#ask(command);
      if (!(await within(deadline - realTime.now(), asked))) throw unanswered(timeout);
      try {
        if (await asked) return true;
        if (!travels && moves === this.moves && !expectsNodes()) return false;
      } catch (error) {
        if (!hasCode(error, 'NODE_UNAVAILABLE', 'STORAGE_UNAVAILABLE') || realTime.now() > deadline) throw error;
      }
      if (realTime.now() > deadline) throw unanswered(timeout);
      await sleep(RETRY_AFTER);
    }
  }

  /** True as soon as one says so, since a node that is busy may take long to say no. */
  #ask(command: JobCommand): Promise<boolean> {
    const answers = this.#placesOf(command.id).map(({ sources }) =>
      sources[shardOf(command.id, sources.length)]!.command([command]),
    );
    return new Promise((resolve, reject) => {
      for (const answer of answers)
        answer.then(
          ([changed]) => changed && resolve(true),
          () => {},
        );
      void Promise.allSettled(answers).then((settled) => {
        const failure = settled.find((each) => each.status === 'rejected');
        return failure ? reject(failure.reason) : resolve(false);
      });
    });
  }

  /** Only the one that has it, if we know: another may keep a finished job with the same id. */
  #placesOf(id: string): Store[] {
    const { fleet, backlog } = this.#options;
    const shard = backlog.shardOf(id);
    if (shard) return [backlog.stores[shard === backlog.queue ? 0 : 1]!];
    const link = [...fleet.links].find(({ replica }) => replica?.get(id));
    return link ? [link] : this.all();
  }

  /** A memory node that does not answer is shown as we last knew it, so that one busy node does not blind the monitor. */
  #lastKnownStore({ identity, sources: [real], replica, abilities: { profile } }: NodeLink): Store {
    let shard: MemoryShard | undefined;
    const source = sourceOver((method, args) => {
      if (method === 'command') return invoke(real!, method, args);
      if (!shard) {
        const jobs = replica!.copies.map((job) =>
          job.status?.state === 'running' ? { ...job, status: { ...job.status, node: profile.name } } : job,
        );
        const running = jobs.filter(({ status }) => status?.state === 'running').length;
        shard = new MemoryShard(this.#options.clock);
        shard.apply({ node: { id: profile.id, join: profile, slots: 0, free: 0, running }, batches: [{ jobs }] });
      }
      return invoke(shard as never, method, args);
    });
    return { identity, sources: [source] };
  }
}

function unanswered(timeout: number): Error {
  return new JobReactorError('NODE_UNAVAILABLE', `a node or storage did not answer within ${formatDuration(timeout)}`);
}
