// The promises of the docs, checked on one storage after each exchange. Two storages that agree can both be wrong.
import assert from 'node:assert/strict';
import type { ClaimedJob, Control, NewJob, NodeProfile, Reply, Request, StoredJob, Tally } from 'job-reactor/storage';
import { isFinal, isRecurring, type JobSpec, NodeCapabilities } from '../../../dist/core/index.js';

export interface Worker {
  profile: NodeProfile;
  runs: Map<string, ClaimedJob>;
  /** Revoked jobs whose handlers go on. Undefined for a node that does not report those. */
  stopping: ClaimedJob[] | undefined;
}

/** An exchange, with those that `more` asked for, and the jobs after it. */
interface Step {
  now: number;
  request: Request;
  worker: Worker | undefined;
  workers: Worker[];
  claimed: ClaimedJob[];
  failures: NonNullable<Reply['failures']>;
  jobs: StoredJob[];
  pausedQueues: string[];
  controls: Control[];
}

type ById = Map<string, StoredJob>;
const DECIDED_BY_STORAGE = ['JOB_EXPIRED', 'JOB_CRASHED', 'NEED_FAILED', 'CHILD_FAILED'];
const codeOf = (error: string | undefined) => error && JSON.parse(error).code;
const laneOf = ({ name, queue, priority, group, node, strictNode, notNode }: JobSpec) =>
  JSON.stringify([name, queue, priority, group, node, strictNode, notNode]);
const limitsOf = ({ profile }: Worker, spec: JobSpec) => profile.jobs.find(({ name }) => name === spec.name)?.limits;
const isQueuedOrRunning = (job: StoredJob | undefined) => ['ready', 'running'].includes(job?.status.state ?? '');

/** Every rate limit in the model has the name of its job. */
function covers({ kind, name, group }: Control, spec: JobSpec): boolean {
  const isAnyGroup = group === undefined && kind !== 'throttle';
  return (name ?? spec.name) === spec.name && (isAnyGroup || group === spec.group);
}

function newJobsIn({ batches = [], node }: Request): NewJob[] {
  const spawns = (node?.reports ?? []).flatMap((report) => ('spawns' in report && report.spawns) || []);
  return [...spawns, ...batches.flatMap(({ jobs }) => jobs)];
}

/** The ids that the request sends again, or has one of these reports or commands about. */
function idsIn(request: Request, types: string[]): Set<string> {
  const acts = [...(request.node?.reports ?? []), ...(request.commands ?? [])];
  const ids = acts.flatMap((act) => (types.includes(act.type) && 'id' in act ? act.id : []));
  return new Set([...ids, ...newJobsIn(request).flatMap(({ id, spec }) => (spec.ownId ? id : []))]);
}

export class Promises {
  #before: ById = new Map();
  /** Since when each job has been ready, hand-backs aside. NaN where that does not decide its place. */
  readonly #readyAt = new Map<string, number>();
  /** By lane of an ordered group: the job that has started and not ended. */
  readonly #heads = new Map<string, string>();
  #hasLoosened = false;
  readonly #rateStarts = new Map<string | undefined, number[]>();
  readonly #needs = new Map<string, string[]>();
  readonly #results = new Set<string>();
  /** Jobs that were destroyed outright, or whose id may be used again. Those that need them do without. */
  readonly #forfeited = new Set<string>();
  readonly #spawned = new Map<string, string[]>();
  /** The failures that storage was seen to decide on, and those that nodes heard of, each as an id and a code. */
  readonly #decided: string[] = [];
  readonly #heard: string[] = [];

  check(step: Step): void {
    const after = new Map(step.jobs.map((job) => [job.id, job]));
    this.#checkOldestFirst(step, after);
    this.#checkGroupOrder(step, after);
    this.#checkLimits(step, after);
    this.#checkControls(step);
    this.#checkKeys(step);
    this.#checkInputs(step, after);
    this.#checkParents(step, after);
    this.#checkRetention(step);
    this.#noteFailures(step);
    this.#before = after;
  }

  /** Nodes in the model send no tallies, so history counts only the failures that storage decided on. */
  checkFailuresHeard(tallies: Tally[]): void {
    const counted = tallies.reduce((sum, { failed }) => sum + failed, 0);
    assert.equal(this.#heard.length, counted, 'as many failures are heard as were counted');
    const heard = [...this.#heard];
    for (const failure of this.#decided) {
      assert.ok(heard.includes(failure), `a node hears of ${failure}`);
      heard.splice(heard.indexOf(failure), 1);
    }
  }

  #checkOldestFirst({ now, request, worker, claimed, jobs, pausedQueues, controls }: Step, after: ById): void {
    const ages = this.#readyAt;
    const requeued = idsIn(request, ['end', 'retry', 'pause', 'cancel', 'destroy']);
    for (const id of ages.keys()) if (!isQueuedOrRunning(after.get(id))) ages.delete(id);
    for (const { id, spec } of jobs.filter(isQueuedOrRunning)) {
      const isSpecial = spec.debounce || isRecurring(spec) || this.#before.get(id)?.status.ordered;
      if (!ages.has(id)) ages.set(id, isSpecial ? NaN : now);
      else if (requeued.has(id)) ages.set(id, NaN);
    }
    const isAsEnqueued = ({ id, spec, enqueuedAt }: StoredJob | ClaimedJob) =>
      ages.get(id) === enqueuedAt && !spec.ownId && (spec.flow ?? spec.parent) === undefined;
    const waiting = jobs.filter(({ id, status }) => status.state === 'ready' && ages.get(id)! < now);
    for (const [index, job] of claimed.entries()) {
      assert.ok(job.spec.priority <= (request.node!.worstPriority ?? Infinity), `${job.id} is urgent enough`);
      assert.ok(!pausedQueues.includes(job.spec.queue), `the queue of ${job.id} is not paused`);
      for (const other of [...claimed.slice(index + 1), ...waiting]) {
        const { id, spec } = other;
        const gap = ages.get(job.id)! - ages.get(id)!;
        const wasFirst = gap > 0 || (gap === 0 && id < job.id && isAsEnqueued(job) && isAsEnqueued(other));
        if (laneOf(spec) === laneOf(job.spec)) assert.ok(!wasFirst, `${id} starts before ${job.id}, in their lane`);
        const isFree = !limitsOf(worker!, spec) && spec.node === undefined && !pausedQueues.includes(spec.queue);
        if (controls.some((control) => covers(control, spec))) continue;
        if (!isFree || !(ages.get(id)! < now) || !new NodeCapabilities(worker!.profile).mayRun(spec)) continue;
        assert.ok(spec.priority >= job.spec.priority, `${id} is more urgent than ${job.id}`);
        const areEquals = spec.priority === job.spec.priority && (spec.group ?? job.spec.group) === undefined;
        assert.ok(!(areEquals && gap > 1), `${id} starts before ${job.id}`);
      }
    }
  }

  #checkGroupOrder({ request, worker, claimed }: Step, after: ById): void {
    this.#hasLoosened ||= !!worker && limitsOf(worker, { name: 'serial' } as JobSpec)?.concurrency !== 1;
    const mayHaveEnded = idsIn(request, ['end', 'cancel', 'destroy']);
    for (const [lane, id] of this.#heads) {
      const head = after.get(id);
      const hasEnded = !head || isFinal(head.status.state) || mayHaveEnded.has(id) || laneOf(head.spec) !== lane;
      if (hasEnded || this.#before.get(id)?.status.replacement) this.#heads.delete(lane);
    }
    for (const { id, spec } of claimed) {
      if (spec.name !== 'serial' || spec.group === undefined || this.#hasLoosened) continue;
      assert.equal(id, this.#heads.get(laneOf(spec)) ?? id, 'the head of an ordered group ends before the next starts');
      this.#heads.set(laneOf(spec), id);
    }
  }

  #checkLimits({ now, worker, workers, claimed }: Step, after: ById): void {
    const handlers = workers.flatMap(({ profile, runs, stopping }) => {
      const isOwn = ({ id }: ClaimedJob) =>
        after.get(id)?.status.state === 'running' && after.get(id)?.status.node === profile.name;
      return stopping ? [...runs.values(), ...stopping] : [...runs.values()].filter(isOwn);
    });
    for (const { spec } of claimed) {
      const { concurrency = Infinity, rate } = limitsOf(worker!, spec) ?? {};
      const peers = handlers.filter((other) => other.spec.name === spec.name && other.spec.group === spec.group);
      assert.ok(peers.length <= concurrency, `the concurrency of ${spec.name} holds`);
      if (!rate) continue;
      const starts = [...(this.#rateStarts.get(spec.group) ?? []), now];
      assert.ok(now - (starts.at(-rate.max - 1) ?? 0) >= rate.per, 'the rate limit holds');
      this.#rateStarts.set(spec.group, starts);
    }
  }

  #checkControls({ claimed, jobs, controls }: Step): void {
    for (const { id, spec } of claimed) {
      const covering = controls.filter((control) => covers(control, spec));
      assert.ok(
        covering.every(({ kind }) => kind === 'limits'),
        `${id} is neither paused nor throttled`,
      );
      const overrides = covering.filter(({ limits }) => limits!.concurrency);
      const most = (overrides.find(({ group }) => group !== undefined) ?? overrides[0])?.limits!.concurrency;
      const peers = jobs.filter(
        (other) => other.status.state === 'running' && other.spec.name === spec.name && other.spec.group === spec.group,
      );
      assert.ok(peers.length <= (most ?? Infinity), `the overridden concurrency of ${spec.name} holds`);
    }
    for (const { id, status } of jobs)
      if (status.betweenRuns)
        assert.ok(status.schedulePaused && status.state === 'paused', `${id} is a paused schedule`);
  }

  #checkKeys({ jobs }: Step): void {
    const holders = jobs.filter(({ spec, status }) => {
      if (spec.key === undefined || isFinal(status.state)) return false;
      // A debounced job that is retried by hand stands for itself.
      return spec.keyUntilEnd || (status.startedAt === undefined && !(spec.debounce && status.error));
    });
    const keys = holders.map(({ spec }) => spec.key);
    assert.deepEqual(keys, [...new Set(keys)], 'a key has one unfinished holder');
  }

  #checkInputs({ request, jobs }: Step, after: ById): void {
    for (const { id, spec, links } of newJobsIn(request)) {
      if (spec.ownId) this.#forfeited.add(id);
      else if (links) this.#needs.set(id, links.needs);
    }
    const retried = idsIn(request, ['retry']);
    for (const command of request.commands ?? []) {
      if (command.type !== 'destroy') continue;
      const isSpared = command.onceUnneeded && this.#before.get(command.id)?.status.state === 'completed';
      if (!isSpared || retried.has(command.id)) this.#forfeited.add(command.id);
    }
    for (const { id, status } of jobs) if (status.state === 'completed') this.#results.add(id);
    for (const { id, status } of jobs) {
      const mayRun = !isFinal(status.state) || status.holdsNeeds;
      // Only a job that its retention rule would not have kept for long gives its inputs up.
      if (!mayRun || status.needsReleased) continue;
      for (const need of this.#needs.get(id) ?? []) {
        if (this.#forfeited.has(need)) continue;
        assert.ok(after.has(need), `${need} stays while ${id} can run`);
        if (this.#results.has(need)) assert.ok(after.get(need)!.status.result, `${id} has the result of ${need}`);
      }
    }
  }

  #checkParents({ request, jobs }: Step, after: ById): void {
    for (const { id, spec } of newJobsIn(request))
      if (spec.parent) this.#spawned.set(spec.parent, [...(this.#spawned.get(spec.parent) ?? []), id]);
    const retried = idsIn(request, ['retry']);
    for (const { id, status } of jobs) {
      const before = this.#before.get(id)?.status;
      const hasEnded = isFinal(status.state) && before?.generation && before.finishedAt !== status.finishedAt;
      // A child may have been retried just after its parent ended.
      if (!hasEnded || this.#spawned.get(id)!.some((child) => retried.has(child))) continue;
      const children = jobs.filter(
        (job) => job.spec.parent === id && job.status.parentGeneration === before.generation,
      );
      const states = children.map((child) => child.status.state);
      assert.ok(states.every(isFinal), `${id} ends after its children`);
      if (status.state === 'completed') assert.ok(!states.includes('failed'), `${id} has no failed child`);
      if (status.state !== 'failed' || codeOf(status.error) !== 'CHILD_FAILED') continue;
      const mayHaveLostOne = this.#spawned.get(id)!.some((child) => !after.has(child) || this.#forfeited.has(child));
      assert.ok(states.includes('failed') || mayHaveLostOne, `${id} failed because a child did`);
    }
  }

  #checkRetention({ request, jobs }: Step): void {
    for (const [state, rule] of Object.entries(request.retention!)) {
      const kept = jobs.filter(({ spec, status }) => status.state === state && !spec.keep && !status.dependents);
      const most = rule === true ? 0 : (rule && rule.keep) || Infinity;
      assert.ok(kept.length <= most, `at most ${most} ${state} jobs are kept`);
    }
  }

  #noteFailures({ worker, failures, jobs }: Step): void {
    for (const { id, spec, error } of failures) {
      assert.ok(new NodeCapabilities(worker!.profile).defines(spec.name), `the node that hears of ${id} defines it`);
      this.#heard.push(`${id} ${codeOf(error)}`);
    }
    for (const { id, status } of jobs) {
      const isNew = status.state === 'failed' && this.#before.get(id)?.status.finishedAt !== status.finishedAt;
      if (isNew && DECIDED_BY_STORAGE.includes(codeOf(status.error)))
        this.#decided.push(`${id} ${codeOf(status.error)}`);
    }
  }
}
