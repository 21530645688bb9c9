// What each check is given: a new namespace, an app's connection to it, and shorthands for adding and reading jobs.
import assert from 'node:assert/strict';
import {
  type JobSpec,
  type JobState,
  type JobStatus,
  linkFlow,
  type Need,
  type NewJob,
  type NodeProfile,
  randomId,
  silentLogger,
} from '../../core/index.ts';
import type {
  BatchReceipt,
  Connection,
  JobCommand,
  OpenOptions,
  Reply,
  Request,
  Retention,
  Shard,
  Signal,
  Storage,
  StoredJob,
} from '../contract.ts';
import { TIMEOUT_MS, until } from './assertions.ts';
import { HOUR, idOf } from './fixtures.ts';
import { TestNode, type WithoutId } from './test-node.ts';

/** The checks of one topic, each under the rule that it holds a storage to. */
export type Checks = Record<string, (harness: Harness) => Promise<void>>;

function connect(storage: Storage, options: Partial<OpenOptions> & { namespace: string }): Promise<Connection> {
  return storage.open({ log: silentLogger, signal: AbortSignal.timeout(TIMEOUT_MS), ...options });
}

export class Harness {
  readonly namespace: string;
  readonly shardCount: number;
  /** The shard that jobs go to unless a check says otherwise. */
  readonly shardIndex: number;
  /** Sent with each exchange. Unless a check sets it otherwise, finished jobs stay, so that they can be looked at. */
  retention: Partial<Retention> | undefined = { completed: false, failed: false, cancelled: false };
  readonly app: Connection;
  /** The app's view of the shard `shardIndex`. */
  readonly shard: Shard;
  readonly #storage: Storage;
  readonly #connections: Connection[];

  static async start(storage: Storage, shards: number): Promise<Harness> {
    const namespace = `conformance-${randomId()}`;
    const app = await connect(storage, { namespace, shards });
    return new Harness(storage, namespace, shards, app);
  }

  private constructor(storage: Storage, namespace: string, shards: number, app: Connection) {
    this.namespace = namespace;
    this.shardCount = shards;
    this.shardIndex = shards - 1;
    this.app = app;
    this.shard = app.shards[this.shardIndex]!;
    this.#storage = storage;
    this.#connections = [app];
  }

  /** Opens another connection, by default to the same namespace. */
  async open(options: Partial<OpenOptions> = {}): Promise<Connection> {
    const connection = await connect(this.#storage, { namespace: this.namespace, shards: this.shardCount, ...options });
    this.#connections.push(connection);
    return connection;
  }

  async close(connections = [...this.#connections]): Promise<void> {
    for (const connection of connections) this.#connections.splice(this.#connections.indexOf(connection), 1);
    await Promise.all(connections.map((connection) => connection.close()));
  }

  id(name: string, shard = this.shardIndex): string {
    return idOf(name, shard);
  }

  job(name: string, spec: Partial<JobSpec> = {}, args = '{}'): NewJob {
    return { id: this.id(name), spec: { name: 'job', queue: 'default', priority: 0, ...spec }, args };
  }

  /** Makes an exchange as the app, and more for as long as storage says `more`. Returns the first reply. */
  async exchange(request: Request = {}): Promise<Reply> {
    const { retention } = this;
    const reply = await this.shard.exchange({ retention, ...request });
    let last = reply;
    while (last.more) last = await this.shard.exchange({ retention });
    return reply;
  }

  /** Stores one batch, with a job for each of the space-separated `names`. */
  async add(names: string, spec?: Partial<JobSpec>, args?: string): Promise<BatchReceipt> {
    const jobs = names.split(' ').map((name) => this.job(name, spec, args));
    return (await this.exchange({ batches: [{ jobs }] })).receipts[0]!;
  }

  async addFlow(specs: Record<string, Partial<JobSpec> & { needs?: Need }>): Promise<BatchReceipt> {
    const withIds = (need: Need): Need =>
      typeof need === 'string' ? this.id(need) : { any: need.any, of: need.of.map(withIds) };
    const graph = new Map<string, Need>();
    const jobs = Object.entries(specs).map(([name, { needs, ...spec }]) => {
      if (needs !== undefined) graph.set(this.id(name), withIds(needs));
      return this.job(name, { ...spec, flow: this.id('flow') });
    });
    linkFlow(jobs, graph);
    return (await this.exchange({ batches: [{ jobs, flow: true }] })).receipts[0]!;
  }

  async command(
    name: string,
    command: WithoutId<JobCommand> | 'cancel' | 'destroy' | 'retry' | 'runNow',
  ): Promise<boolean> {
    const body = typeof command === 'string' ? { type: command } : command;
    return (await this.exchange({ commands: [{ ...body, id: this.id(name) }] })).answers[0]!;
  }

  async load(name: string): Promise<StoredJob | undefined> {
    return (await this.shard.load([this.id(name)]))[0];
  }

  async status(name: string): Promise<JobStatus> {
    const job = await this.load(name);
    assert.ok(job, `the job ${name} is not there`);
    return job.status;
  }

  async assertStates(expected: Record<string, JobState | 'gone'>): Promise<void> {
    const names = Object.keys(expected);
    const jobs = await this.shard.load(names.map((name) => this.id(name)));
    assert.deepEqual(Object.fromEntries(names.map((name, i) => [name, jobs[i]?.status.state ?? 'gone'])), expected);
  }

  /** Makes exchanges as it waits, because a storage need not fire its timers outside one. */
  async waitForState(name: string, state: JobState | 'gone'): Promise<void> {
    await until(`${name} is ${state}`, async () => {
      await this.exchange();
      return ((await this.load(name))?.status.state ?? 'gone') === state;
    });
  }

  /** Subscribes, and returns an array that fills with the signals as they come. */
  async listen(connection = this.app, nodeId?: string): Promise<Signal[]> {
    const signals: Signal[] = [];
    await connection.subscribe((signal) => signals.push(signal), nodeId);
    return signals;
  }

  /** Returns a node that has its own connection and has joined every shard. It defines the jobs `job` and `other`. */
  async addNode(overrides: Partial<NodeProfile> = {}): Promise<TestNode> {
    const node = await this.connectNode(overrides);
    await node.join();
    return node;
  }

  /** Like `addNode`, but the node has not joined yet. */
  async connectNode(overrides: Partial<NodeProfile> = {}): Promise<TestNode> {
    const jobs = [{ name: 'job' }, { name: 'other' }];
    const basics = { concurrency: 100, lease: HOUR, retryJobsAtStart: true, host: 'host', pid: 1, startedAt: 1 };
    const profile = { id: randomId(), name: `n${this.#connections.length}`, jobs, ...basics, ...overrides };
    const connection = await this.open();
    const signals = await this.listen(connection, profile.id);
    return new TestNode(this, connection, profile, signals);
  }
}
