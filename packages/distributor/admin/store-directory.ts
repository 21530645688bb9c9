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
import type { Direct } from '../senders/storage-sender.ts';
import type { Fleet } from '../fleet/fleet.ts';
import type { Outbox } from '../enqueue/enqueue-buffer.ts';
import type { Peer } from '../senders/node-link.ts';

const RETRY_AFTER = 25;

export interface StoresOptions {
  fleet: Fleet;
  backlog: Backlog;
  outbox: Outbox;
  direct: Direct | undefined;
  retention: Partial<Retention> | undefined;
  clock: Clock;
  timeout: number;
  /** Nodes that are up may not have linked yet. */
  expectsNodes: () => boolean;
}

export class Stores {
  /** Rises when a node gives jobs back or is lost, so that a search can tell that it may have missed one. */
  moves = 0;
  closed = false;
  readonly #options: StoresOptions;
  readonly #own: Store | undefined;

  constructor(options: StoresOptions) {
    this.#options = options;
    this.#own = options.direct && storeOf(options.direct.connection, options.retention);
  }

  all(): Store[] {
    const { fleet, backlog } = this.#options;
    const stores = new Map(
      [...(this.#own ? [this.#own] : []), ...backlog.stores].map((store) => [store.identity, store]),
    );
    for (const peer of [...fleet.usable, ...fleet.peers]) {
      const { identity, sources, responsive, mirror } = peer;
      if (!stores.has(identity))
        stores.set(identity, responsive || !mirror ? { identity, sources } : this.#standIn(peer));
    }
    return [...stores.values()];
  }

  /** Has it applied wherever the job is. False if nothing changed, or there is no such job. */
  async command(command: JobCommand): Promise<boolean> {
    const { timeout, outbox, expectsNodes } = this.#options;
    const deadline = realTime.now() + timeout;
    for (;;) {
      if (this.closed) throw new JobReactorError('STOPPED', 'the distributor has stopped');
      const { moves } = this;
      const travels = [...outbox.pending()].some(({ job, family }) =>
        family ? family.some(({ id }) => id === command.id) : job.id === command.id,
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
    const peer = [...fleet.peers].find(({ mirror }) => mirror?.get(id));
    return peer ? [peer] : this.all();
  }

  /** A memory node that does not answer is shown as we last knew it, so that one busy node does not blind the monitor. */
  #standIn({ identity, sources: [real], mirror, abilities: { profile } }: Peer): Store {
    let shard: MemoryShard | undefined;
    const source = sourceOver((method, args) => {
      if (method === 'command') return invoke(real!, method, args);
      if (!shard) {
        const jobs = mirror!.copies.map((job) =>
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
