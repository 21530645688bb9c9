// Brings a namespace from format 1 to the current one, by the steps of `lua/migrate.lua`. It first waits until no
// released node is alive there, since those would stop working.
import { Condition, hasCode, type Logger, messageOf, SECOND, show } from '../../core/index.ts';
import type { RedisClient } from './connection/client.ts';
import { FORMAT, keysOf, type Meta, prefixOf } from './layout.ts';

const LOOK_AGAIN = 500;
const TRY_AGAIN = SECOND;
const REMIND_EVERY = 30 * SECOND;
const REPORT_EVERY = 2 * SECOND;
const MAX_NAMED = 10;

export interface MigrationOptions {
  client: RedisClient;
  log: Logger;
  namespace: string;
  /** What the names of the namespace's channels start with. */
  channel: string;
  /** In the current format. */
  meta: Meta;
}

type Step = 'look' | 'fenceIfUnused' | 'fence' | 'moveLanes' | 'finish';

/** On the clock of a shard's Redis: since when it has answered every look in time, and when it last did. */
interface Watch {
  since: number;
  lookedAt: number;
}

interface Answer {
  watch?: Watch;
  alive?: string[];
  silent?: number;
  moved?: number;
  done?: boolean;
}

const isUnused = ({ alive, silent }: Answer): boolean => !alive && !silent;

export class Migration {
  /** Rejects if the connection is closed first, or Redis refuses the first look. */
  readonly done: Promise<void>;
  isDone = false;
  /** What it is doing or waiting for. */
  status: string;
  /** Resolves once it has ended, or has found that it must wait: for released nodes, or after a failure. */
  readonly outlook: Promise<unknown>;

  readonly #options: MigrationOptions;
  readonly #place: string;
  readonly #changed = new Condition();
  /** By shard. */
  #watches: Array<Watch | undefined> = [];
  #isHeldUp = false;

  constructor(options: MigrationOptions) {
    this.#options = options;
    this.#place = `the namespace ${show(options.namespace)} in Redis at ${options.client.address}`;
    this.status = `${this.#place} is being migrated to format ${FORMAT}`;
    this.done = this.#run();
    this.outlook = Promise.race([this.done, this.#changed.until(() => this.#isHeldUp)]);
    // Exchanges report a failure to those whom it concerns.
    this.outlook.catch(() => {});
  }

  async #run(): Promise<void> {
    const { log, meta } = this.#options;
    const shards = Array.from({ length: meta.shards }, (_, shard) => shard);
    await this.#awaitReleasedNodes(shards);
    this.status = `${this.#place} is being migrated to format ${FORMAT}`;
    log.info(`migrating ${this.#place} to format ${FORMAT}`);
    for (const shard of shards) await this.#step('fence', shard);
    const moved = await this.#moveLanes(shards);
    for (const shard of shards.toReversed()) await this.#step('finish', shard);
    log.info({ moved }, `${this.#place} is now in format ${FORMAT}`);
    this.isDone = true;
  }

  /** It ends with the first shard fenced, so that no released process can start. */
  async #awaitReleasedNodes(shards: number[]): Promise<void> {
    const { client, log } = this.#options;
    for (let remindAt = 0; ; await client.sleep(LOOK_AGAIN)) {
      const answers = await Promise.all(shards.map((shard) => this.#step('look', shard)));
      this.#watches = answers.map(({ watch }) => watch);
      if (answers.every(isUnused) && isUnused(await this.#step('fenceIfUnused', 0))) return;
      const names = [...new Set(answers.flatMap(({ alive }) => alive ?? []))].toSorted();
      if (names.length === 0) continue;
      const others = names.length > MAX_NAMED ? ` and ${names.length - MAX_NAMED} more` : '';
      const named = names.slice(0, MAX_NAMED).map(show).join(', ') + others;
      const status = `${this.#place} is in format 1, and is migrated once these older nodes have stopped: ${named}`;
      if (status !== this.status || performance.now() > remindAt) {
        log.warn(status);
        remindAt = performance.now() + REMIND_EVERY;
      }
      this.#holdUp(status);
    }
  }

  #holdUp(status: string): void {
    this.status = status;
    this.#isHeldUp = true;
    this.#changed.changed();
  }

  async #moveLanes(shards: number[]): Promise<number> {
    let total = 0;
    let reportAt = 0;
    for (const shard of shards) {
      for (let done = false; !done;) {
        const answer = await this.#step('moveLanes', shard);
        total += answer.moved!;
        done = answer.done!;
        if (done || performance.now() < reportAt) continue;
        reportAt = performance.now() + REPORT_EVERY;
        this.#options.log.info(`migrating shard ${shard + 1} of ${shards.length}: ${total} ready jobs moved so far`);
      }
    }
    return total;
  }

  /** It repeats a step that Redis refuses, since an app that gave up could store no job until its restart. */
  async #step(step: Step, shard: number): Promise<Answer> {
    const { client, log } = this.#options;
    const statusBefore = this.status;
    for (let failure: string | undefined; ; await client.sleep(TRY_AGAIN)) {
      try {
        const answer = await this.#send(step, shard);
        if (this.status === failure) this.status = statusBefore;
        return answer;
      } catch (error) {
        const isFirstLook = this.#watches.length === 0;
        if (isFirstLook || hasCode(error, 'STOPPED')) throw error;
        const status = `migrating ${this.#place} failed: ${messageOf(error)}`;
        if (status !== failure) log.error(`${status}; trying again`);
        failure = status;
        this.#holdUp(status);
      }
    }
  }

  async #send(step: Step, shard: number): Promise<Answer> {
    const { client, namespace, channel, meta } = this.#options;
    const request = { step, channel, meta: JSON.stringify(meta), watch: this.#watches[shard] };
    const keys = keysOf(prefixOf(namespace, shard));
    return JSON.parse((await client.run('migrate', keys, [JSON.stringify(request)])) as string) as Answer;
  }
}
