// Plays a scenario on one storage. It checks the invariants after each exchange, and notes all that could be seen.
import assert from 'node:assert/strict';
import type { ClaimedJob, NodeProfile, Notice, Reply, Report, Request, Shard, StoredJob } from 'job-reactor/storage';
import { NodeCapabilities, isFinal, JOB_STATES } from '../../../dist/core/index.js';
import { asCommand, controlKey } from '../../../dist/storage/index.js';
import { MessagePromises } from './messages.ts';
import type { NODES, Scenario } from './operations.ts';
import { Promises, type Worker } from './promises.ts';
import { Requests, TICK } from './requests.ts';

/** Ahead of the real time, so that Redis expires nothing that is dated by it. */
export const START = Date.UTC(2200, 0, 1);
const FINAL_STATES = ['completed', 'failed', 'cancelled'] as const;
const LEASE = 800;
const JOBS: NodeProfile['jobs'] = [
  { name: 'plain' },
  { name: 'serial', limits: { concurrency: 1 } },
  { name: 'pair', limits: { concurrency: 2 } },
  { name: 'rated', limits: { rate: { name: 'rated', max: 2, per: 2500 } } },
  { name: 'other' },
];
const LOOSER: NodeProfile['jobs'] = [
  { name: 'serial', limits: { concurrency: 2 } },
  { name: 'rated', limits: { rate: { name: 'rated', max: 4, per: 2500 } } },
];
const TRAITS = {
  n0: {},
  n1: { jobs: JOBS.slice(0, -1), retryJobsAtStart: false },
  n2: { queues: ['default'], minPriority: 0 },
};

/** The profile with the looser limits, or with the usual ones again. */
function withOtherLimits(profile: NodeProfile): NodeProfile {
  const source = profile.jobs.includes(LOOSER[0]!) ? JOBS : LOOSER;
  return { ...profile, jobs: profile.jobs.map((job) => source.find(({ name }) => name === job.name) ?? job) };
}

type Visit = Extract<Scenario['operations'][number], { type: 'visit' }>;
const IDLE_VISIT = { slots: 0, reports: [], batches: [], commands: [] } as unknown as Visit;

export interface Subject {
  shard: Shard;
  setTime(now: number): unknown;
}

const byText = <T>(items: T[]): T[] => items.toSorted((a, b) => (JSON.stringify(a) < JSON.stringify(b) ? -1 : 1));
const parse = (error: string | undefined) => error && JSON.parse(error).code;

function noticeView({ to, ticket, id, state, value, error, args, again }: Notice) {
  return { to, ticket, id, state, value, error: parse(error), args, again };
}

/** The fields of a status that are a storage's own business. */
const PRIVATE = Object.fromEntries(
  ['stamp', 'kind', 'gates', 'permit', 'readyAt', 'bundle', 'generation', 'parentGeneration'].map((field) => [
    field,
    undefined,
  ]),
);

function jobView({ id, spec, args, enqueuedAt, acceptedBy, status }: StoredJob) {
  const { error, childError, doomed } = status;
  return {
    id,
    spec,
    args,
    enqueuedAt,
    acceptedBy,
    ...status,
    ...PRIVATE,
    error: parse(error),
    childError: parse(childError),
    doomed: parse(doomed),
  };
}

export class Player {
  /** What each exchange showed. */
  readonly trace: any[] = [];
  readonly #subject: Subject;
  readonly #scenario: Scenario;
  readonly #requests: Requests;
  readonly #workers = new Map<string, Worker>();
  readonly #mail = new Map<number, Notice>();
  readonly #promises = new Promises();
  readonly #messages = new MessagePromises();
  #retention: Scenario['retention'];
  #jobs: StoredJob[] = [];
  #now = START;
  #starts = 0;

  constructor(subject: Subject, scenario: Scenario) {
    this.#subject = subject;
    this.#scenario = scenario;
    this.#retention = scenario.retention;
    this.#requests = new Requests(scenario, () => this.#now);
  }

  async play(): Promise<any[]> {
    for (const operation of this.#scenario.operations) {
      await this.#pass(TICK);
      if (operation.type === 'wait') await this.#pass(operation.ticks * TICK);
      else if (operation.type === 'crash') await this.#crash(operation.node);
      else if (operation.type === 'app') await this.#exchange(this.#load(operation));
      else await this.#visit(operation);
    }
    await this.#checkReadSide();
    await this.#clear();
    return this.trace;
  }

  /** Every job is destroyed, every node leaves and all mail is acknowledged. */
  async #clear(): Promise<void> {
    const commands = [...this.#requests.ids].map((id) => ({ id, type: 'destroy' as const }));
    const { controls = [] } = await this.#subject.shard.overview();
    const removals = controls
      .toSorted((a, b) => (controlKey(a) < controlKey(b) ? -1 : 1))
      .map((control) => asCommand({ type: 'control', control, remove: true }));
    await this.#exchange({ commands: [...commands, ...removals] });
    // This node defines every job, so it hears of the failures that are left.
    await this.#visit({ ...IDLE_VISIT, node: 'n0' });
    const [tallies] = await this.#subject.shard.history('hour', [START]);
    this.#promises.checkFailuresHeard(tallies!);
    for (const worker of Array.from(this.#workers.values())) await this.#exchange({}, worker, { leave: true });
    await this.#pass(10 * TICK);
    await this.#exchange({ acks: [{ to: 'app', stamps: [...this.#mail.keys()] }] });
    assert.deepEqual(this.#jobs, []);
    assert.deepEqual(await this.#subject.shard.mail('app'), []);
  }

  /** Timers fire one by one, as they would with a node awake, and the last is left to the next exchange. */
  async #pass(ms: number): Promise<void> {
    const end = this.#now + ms;
    for (;;) {
      const due = this.#jobs.flatMap(({ status }) => [status.dueAt ?? 0, status.expiresAt ?? 0]);
      const coming = due.filter((at) => at > this.#now && at <= end);
      if (coming.length < (ms === TICK ? 2 : 1)) break;
      await this.#subject.setTime((this.#now = Math.min(...coming)));
      await this.#exchange({});
    }
    await this.#subject.setTime((this.#now = end));
  }

  #load({ batches, commands }: Extract<Scenario['operations'][number], { batches: unknown }>): Request {
    const sent = batches.map((plan) => this.#requests.batch(plan));
    const fresh = sent.flatMap(({ jobs }) => jobs);
    return { batches: sent, commands: commands.map((plan) => this.#requests.command(plan, this.#jobs, fresh)) };
  }

  async #visit(operation: Visit): Promise<void> {
    const { node: name, slots, worstPriority, twist } = operation;
    let join: NodeProfile | undefined;
    if (!this.#workers.has(name)) {
      const basics = { concurrency: 9, lease: LEASE, retryJobsAtStart: true, host: 'h', pid: 1, startedAt: START };
      join = { id: `${name}-${this.#starts++}`, name, jobs: JOBS, ...basics, ...TRAITS[name] };
      // n1 stands for a node of an earlier version, which does not say when a revoked handler returns.
      this.#workers.set(name, { profile: join, runs: new Map(), stopping: name === 'n1' ? undefined : [] });
    }
    const worker = this.#workers.get(name)!;
    const { runs } = worker;
    const isUpdate = !join && (twist === 'change limits' || twist === 'change retention');
    if (isUpdate && twist === 'change limits') worker.profile = withOtherLimits(worker.profile);
    if (isUpdate && twist === 'change retention') this.#retention = this.#scenario.laterRetention;
    if (isUpdate) join = worker.profile;
    const joining = join && { join, isUpdate, chosenRetention: [...FINAL_STATES] };
    if (twist !== 'linger') worker.stopping &&= [];
    if (twist === 'forget a job') runs.delete([...runs.keys()][0]!);
    const holding = twist === 'forget a job' ? [...runs.keys()] : undefined;
    const reports: Report[] = [];
    for (const plan of operation.reports) {
      const lost = this.#jobs.filter(({ id }) => !runs.has(id) && !reports.some((report) => report.id === id));
      const job = plan.type === 'stale' ? lost[plan.pick % lost.length] : [...runs.values()][plan.pick % runs.size];
      if (!job) continue;
      if (plan.type === 'stale') reports.push({ id: job.id, type: 'end', ending: { state: 'completed', result: '0' } });
      else reports.push(this.#requests.report(plan, job as ClaimedJob));
      if (!['step', 'read', 'progress', 'solo'].includes(plan.type)) runs.delete(job.id);
    }
    const leave = twist === 'leave';
    const request: Request = { ...this.#load(operation), linked: ['app'] };
    if (twist === 'acknowledge') {
      request.acks = [{ to: 'app', stamps: [...this.#mail.keys()] }];
      this.#mail.clear();
    }
    await this.#exchange(request, worker, {
      ...joining,
      holding,
      reports,
      leave,
      worstPriority,
      slots: leave ? 0 : slots,
    });
  }

  async #crash(name: (typeof NODES)[number]): Promise<void> {
    if (!this.#workers.has(name) || this.#workers.size < 2) return;
    const dead = this.#workers.get(name)!;
    const survivors = [...this.#workers.values()].filter((worker) => worker !== dead);
    // After a quiet spell every lease starts afresh.
    await this.#pass(2 * TICK);
    for (let beat = 0; beat < 3; beat++) {
      if (beat > 0) await this.#pass(TICK / 2);
      if (beat === 2) this.#workers.delete(name);
      for (const worker of survivors) await this.#exchange({}, worker, { patrol: true });
    }
    const late = await this.#subject.shard.exchange({ node: { id: dead.profile.id, slots: 1, free: 1, running: 0 } });
    assert.equal(late.standing, 'lost');
  }

  async #exchange(request: Request, worker?: Worker, visit: Partial<Request['node']> = {}): Promise<void> {
    const { shard } = this.#subject;
    const retention = this.#retention;
    const about = () => ({
      id: worker!.profile.id,
      stopping: worker!.stopping?.map(({ id }) => id),
      worstPriority: visit.worstPriority,
    });
    const node = worker && { ...about(), slots: 0, free: 2, running: worker.runs.size, ...visit };
    const reply = await shard.exchange({ ...request, node, retention });
    const notices = [...reply.notices];
    const receipts = reply.receipts.map(({ duplicates, refused }) => ({ duplicates, refused: parse(refused) }));
    const seen = { receipts, answers: reply.answers, revoked: [] as string[], claimed: [] as string[] };
    const claimed: ClaimedJob[] = [];
    const failures: NonNullable<Reply['failures']> = [];
    for (let last = reply; ; notices.push(...last.notices)) {
      assert.equal(last.standing, undefined);
      if (worker) this.#admit(worker, last);
      seen.revoked.push(...last.revoked);
      seen.claimed.push(...last.claimed.map(({ id }) => id));
      claimed.push(...last.claimed);
      failures.push(...(last.failures ?? []));
      if (!last.more) break;
      const slots = (node?.slots ?? 0) - seen.claimed.length;
      const again = node && !node.leave ? { ...about(), slots, free: 2 - seen.claimed.length, running: 0 } : undefined;
      last = await shard.exchange({ node: again, retention });
    }
    assert.ok(seen.claimed.length <= (node?.slots ?? 0), 'a node gets no more jobs than it asked for');
    if (node?.leave) this.#workers.delete(worker!.profile.name);
    for (const notice of notices) this.#mail.set(notice.stamp, notice);

    const [loaded, overview] = await Promise.all([shard.load([...this.#requests.ids]), shard.overview()]);
    this.#jobs = loaded.filter((job) => !!job);
    this.#promises.check({
      now: this.#now,
      request: { ...request, node, retention },
      worker,
      workers: [...this.#workers.values()],
      claimed,
      failures,
      jobs: this.#jobs,
      pausedQueues: overview.pausedQueues,
      controls: overview.controls ?? [],
    });
    const counts = overview.counts.flatMap(({ queue, name, state, count }) =>
      Array<string>(count).fill(`${queue} ${name} ${state}`),
    );
    const states = this.#jobs.map(({ spec, status }) => `${spec.queue} ${spec.name} ${status.state}`);
    assert.deepEqual(counts.toSorted(), states.toSorted(), 'the counts add up to the jobs');
    this.#checkJobs();
    await this.#messages.check({ now: this.#now, request: { ...request, node }, reply, jobs: this.#jobs, shard });
    const view = {
      ...seen,
      ranks: claimed.map(({ spec, readyAt }) => ({ priority: spec.priority, readyAt })),
      failures: byText(failures.map(({ id, args, error }) => [id, args, parse(error)])),
      revoked: seen.revoked.toSorted(),
      notices: byText(notices.map(noticeView)),
      jobs: this.#jobs.map(jobView),
      paused: overview.pausedQueues.toSorted(),
      controls: Object.fromEntries((overview.controls ?? []).map((control) => [controlKey(control), control])),
      nodes: overview.nodes.map(({ profile }) => profile.id).toSorted(),
    };
    const reports = node?.reports?.map((report) => ({ ...report, job: undefined }));
    const sent = { ...request, node: node && { ...node, reports }, acks: undefined };
    this.trace.push(JSON.parse(JSON.stringify({ at: this.#now - START, request: sent, ...view })));
  }

  #admit(worker: Worker, { revoked, claimed }: Reply): void {
    const { profile, runs } = worker;
    worker.stopping &&= [...worker.stopping, ...revoked.flatMap((id) => runs.get(id) ?? [])];
    for (const id of revoked) runs.delete(id);
    for (const job of claimed) {
      assert.ok(new NodeCapabilities(profile).mayRun(job.spec), `${profile.name} may run ${job.id}`);
      assert.ok(!runs.has(job.id), `${job.id} is claimed once`);
      runs.set(job.id, job);
      this.#requests.messagesSeen.set(job.id, job.status?.messages ?? 0);
    }
  }

  #checkJobs(): void {
    const unfinished = this.#jobs.filter(({ status }) => !isFinal(status.state));
    const running = unfinished.filter(({ status }) => status.state === 'running');
    for (const { id, status } of running)
      assert.ok(this.#workers.get(status.node!)?.runs.has(id), `${id} runs on a node that knows of it`);
    for (const { id, spec, status } of unfinished) {
      if (status.state === 'scheduled' || status.state === 'retrying')
        assert.ok(status.dueAt! > this.#now, `${id} is not overdue`);
      if (status.state !== 'waiting' || status.waitsFor) continue;
      const awaits = (other: StoredJob) =>
        other.id !== id && (status.gated ? other.spec.flow === spec.flow : other.spec.parent === id);
      assert.ok(unfinished.some(awaits), `${id} waits for a job that can still end`);
    }
  }

  async #checkReadSide(): Promise<void> {
    const { shard } = this.#subject;
    const scan = async (query: { state: (typeof JOB_STATES)[number] } | { label: string }) => {
      const ids = new Set<string>();
      let cursor: string | undefined;
      do {
        const page = await shard.scan({ ...query, cursor, limit: 4 });
        for (const { id } of page.jobs) ids.add(id);
        ({ cursor } = page);
      } while (cursor);
      return [...ids].toSorted();
    };
    const idsOf = (test: (job: StoredJob) => unknown) =>
      this.#jobs.flatMap((job) => (test(job) ? job.id : [])).toSorted();
    await this.#exchange({});
    for (const state of JOB_STATES)
      assert.deepEqual(
        await scan({ state }),
        idsOf(({ status }) => status.state === state),
        `the jobs that are ${state}`,
      );
    assert.deepEqual(
      await scan({ label: 'tred' }),
      idsOf(({ spec }) => spec.tags?.includes('red')),
    );
    assert.deepEqual(
      await scan({ label: 'r' }),
      idsOf(({ spec }) => spec.period ?? spec.cron),
    );
    assert.deepEqual(
      byText((await shard.mail('app')).map(noticeView)),
      byText([...this.#mail.values()].map(noticeView)),
    );
    const ids = [...this.#requests.ids];
    const pages = await Promise.all(ids.map((id) => shard.steps(id)));
    const steps = pages.map((page) => page.steps.toSorted((a, b) => (a.label < b.label ? -1 : 1)));
    this.trace.push({ steps: JSON.parse(JSON.stringify(steps)), needs: await shard.needs(ids) });
  }
}
