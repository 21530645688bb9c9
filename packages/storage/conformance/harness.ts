// What a check works with: an app and nodes on one namespace. A check knows a job by a short name, such as 'a'.
import assert from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';
import {
  type AttemptRecord,
  type Ending,
  errorText,
  type JobSpec,
  type JobState,
  type JobStatus,
  type Limits,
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
  NodeRequest,
  OpenOptions,
  Reply,
  Report,
  Request,
  Retention,
  Shard,
  Signal,
  Storage,
  StoredJob,
} from '../contract.ts';

export type Checks = Record<string, (harness: Harness) => Promise<void>>;
type WithoutId<T> = T extends unknown ? Omit<T, 'id'> : never;

export const HOUR = 3_600_000;
/** Long enough to come after the exchange that sets it. No check relies on acting within it. */
export const SOON = 40;
export const ERROR = errorText('FATAL', 'it broke');
export const ATTEMPT: AttemptRecord = { attempt: 1, node: 'n1', startedAt: 1, finishedAt: 2, error: 'it broke' };
const TIMEOUT_MS = 15_000;

export const nameOf = (id: string): string => id.slice(0, -5);
export const namesOf = (jobs: Array<{ id: string }>): string[] => jobs.map(({ id }) => nameOf(id));
export const codeOf = (error: string | undefined): unknown => error && (JSON.parse(error) as { code: unknown }).code;
export const withLimits = (limits: Limits): Partial<NodeProfile> => ({
  jobs: [{ name: 'job', limits }, { name: 'other' }],
});

/** Compares the fields that `expected` has. An absent field equals an undefined one, at any depth. */
export function assertFields<T extends object>(actual: T | undefined, expected: Partial<T>): void {
  assert.ok(actual, `nothing is there to have ${JSON.stringify(expected)}`);
  const picked = Object.fromEntries(Object.keys(expected).map((key) => [key, actual[key as keyof T]]));
  assertJsonEqual(picked, expected);
}

export function assertJsonEqual(actual: unknown, expected: unknown): void {
  assert.deepEqual(JSON.parse(JSON.stringify([actual]))[0], JSON.parse(JSON.stringify([expected]))[0]);
}

export async function until(what: string, condition: () => unknown): Promise<void> {
  for (const deadline = performance.now() + TIMEOUT_MS; !(await condition()); await sleep(10))
    assert.ok(performance.now() < deadline, `waited ${TIMEOUT_MS} ms until ${what}`);
}

export class Harness {
  readonly namespace = `conformance-${randomId()}`;
  readonly shardCount: number;
  /** The shard that jobs go to unless a check says otherwise. */
  readonly shardIndex: number;
  /** Sent with each exchange. Finished jobs stay, so that a check can look at them. */
  retention: Partial<Retention> | undefined = { completed: false, failed: false, cancelled: false };
  app!: Connection;
  shard!: Shard;
  readonly #storage: Storage;
  readonly #connections: Connection[] = [];

  constructor(storage: Storage, shards: number) {
    this.#storage = storage;
    this.shardCount = shards;
    this.shardIndex = shards - 1;
  }

  async start(): Promise<void> {
    this.app = await this.open();
    this.shard = this.app.shards[this.shardIndex]!;
  }

  async open(options: Partial<OpenOptions> = {}): Promise<Connection> {
    const { namespace, shardCount: shards } = this;
    const signal = AbortSignal.timeout(TIMEOUT_MS);
    const connection = await this.#storage.open({ namespace, shards, log: silentLogger, signal, ...options });
    this.#connections.push(connection);
    return connection;
  }

  async close(connections = [...this.#connections]): Promise<void> {
    for (const connection of connections) this.#connections.splice(this.#connections.indexOf(connection), 1);
    await Promise.all(connections.map((connection) => connection.close()));
  }

  id(name: string, shard = this.shardIndex): string {
    return `${name}~${shard.toString(16).padStart(4, '0')}`;
  }

  job(name: string, spec: Partial<JobSpec> = {}, args = '{}'): NewJob {
    return { id: this.id(name), spec: { name: 'job', queue: 'default', priority: 0, ...spec }, args };
  }

  /** An app's exchange, and as many more as storage asks for. */
  async exchange(request: Request = {}): Promise<Reply> {
    const { retention } = this;
    const reply = await this.shard.exchange({ retention, ...request });
    for (let { more } = reply; more;) ({ more } = await this.shard.exchange({ retention }));
    return reply;
  }

  /** `names` are separated by spaces. */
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

  /** Timers need only fire in an exchange, so this makes some. */
  async waitForState(name: string, state: JobState | 'gone'): Promise<void> {
    await until(`${name} is ${state}`, async () => {
      await this.exchange();
      return ((await this.load(name))?.status.state ?? 'gone') === state;
    });
  }

  async listen(connection = this.app, nodeId?: string): Promise<Signal[]> {
    const signals: Signal[] = [];
    await connection.subscribe((signal) => signals.push(signal), nodeId);
    return signals;
  }

  /** A node with a connection of its own, which has joined every shard. It defines the jobs `job` and `other`. */
  async addNode(overrides: Partial<NodeProfile> = {}): Promise<TestNode> {
    const jobs = [{ name: 'job' }, { name: 'other' }];
    const basics = { concurrency: 100, lease: HOUR, retryJobsAtStart: true, host: 'host', pid: 1, startedAt: 1 };
    const profile = { id: randomId(), name: `n${this.#connections.length}`, jobs, ...basics, ...overrides };
    const node = new TestNode(this, await this.open(), profile);
    node.signals = await this.listen(node.connection, profile.id);
    for (let shard = 0; shard < this.shardCount; shard++)
      node.joinReply = await node.exchange({ join: profile }, {}, shard);
    return node;
  }
}

export class TestNode {
  readonly connection: Connection;
  readonly profile: NodeProfile;
  signals: Signal[] = [];
  joinReply!: Reply;
  readonly #harness: Harness;

  constructor(harness: Harness, connection: Connection, profile: NodeProfile) {
    this.#harness = harness;
    this.connection = connection;
    this.profile = profile;
  }

  /** An exchange, and as many more as storage asks for, with their replies added up. */
  async exchange(
    fields: Partial<NodeRequest> = {},
    request: Request = {},
    index = this.#harness.shardIndex,
  ): Promise<Reply> {
    const { retention } = this.#harness;
    const shard = this.connection.shards[index]!;
    const { id } = this.profile;
    const { slots = 0, free = slots } = fields;
    const reply = {
      ...(await shard.exchange({ retention, ...request, node: { id, slots, free, running: 0, ...fields } })),
    };
    while (reply.more && !fields.leave) {
      const taken = reply.claimed.length;
      const next = await shard.exchange({
        retention,
        node: { id, slots: slots - taken, free: free - taken, running: taken },
      });
      reply.claimed = [...reply.claimed, ...next.claimed];
      reply.revoked = [...reply.revoked, ...next.revoked];
      reply.notices = [...reply.notices, ...next.notices];
      reply.more = next.more;
      reply.wakeAt = next.wakeAt;
    }
    return reply;
  }

  async claim(slots = 100): Promise<string> {
    return namesOf((await this.exchange({ slots })).claimed).join(' ');
  }

  report(name: string, report: WithoutId<Report>): Promise<Reply> {
    return this.exchange({ reports: [{ ...report, id: this.#harness.id(name) }] });
  }

  end(name: string, ending: Partial<Ending> = {}, spawns?: NewJob[]): Promise<Reply> {
    return this.report(name, { type: 'end', spawns, ending: { state: 'completed', ...ending } });
  }

  fail(name: string): Promise<Reply> {
    return this.report(name, {
      type: 'end',
      attempt: ATTEMPT,
      ending: { state: 'failed', error: ERROR },
    });
  }

  /** Patrols until the other node is taken for dead. */
  async patrolUntilDead(other: TestNode): Promise<void> {
    await until(`${other.profile.name} is taken for dead`, async () => {
      await this.exchange({ patrol: true });
      return (await this.#harness.shard.overview()).nodes.every(({ profile }) => profile.id !== other.profile.id);
    });
  }
}
