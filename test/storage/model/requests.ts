// Turns the plans of operations.ts into what apps and nodes would send.
import type { Batch, ClaimedJob, Command, NewJob, Report, StoredJob } from 'job-reactor/storage';
import { buildJob, errorText, isFinal, isRecurring, linkFlow, type Need } from '../../../dist/core/index.js';
import { asCommand } from '../../../dist/storage/index.js';
import type { BatchPlan, CommandPlan, JobPlan, ReportPlan, Scenario, SendPlan, SteeringPlan } from './operations.ts';

export const TICK = 1000;
const CONFIG = { alwaysUseSpecifiedNode: false, queuePriorities: new Map(), maxPayloadBytes: 1000 };
const ERROR = errorText('FATAL', 'it broke');

export class Requests {
  /** Every id that was ever sent. */
  readonly ids = new Set<string>();
  /** How many messages each job had been sent when it was claimed. */
  readonly messagesSeen = new Map<string, number>();
  readonly #scenario: Scenario;
  readonly #now: () => number;
  #serial = 0;

  constructor(scenario: Scenario, now: () => number) {
    this.#scenario = scenario;
    this.#now = now;
  }

  batch(plan: BatchPlan): Batch {
    const token = plan.token === undefined ? undefined : { sender: 'app', number: plan.token };
    if ('jobs' in plan) return { token, jobs: plan.jobs.flatMap((each) => this.#copies(each, plan.copies)) };
    const flow = `flow${this.#serial++}`;
    const jobs: NewJob[] = [];
    const needs = new Map<string, Need>();
    const resolve = (need): Need =>
      typeof need === 'number'
        ? jobs[need % jobs.length]!.id
        : { any: need.any && need.of.length > 0, of: need.of.map(resolve) };
    for (const member of plan.flow) {
      const job = this.#job(member.job, { flow, runOnFailure: member.runOnFailure || undefined });
      if (jobs.some(({ id }) => id === job.id)) continue;
      if (member.need !== undefined && jobs.length > 0) needs.set(job.id, resolve(member.need));
      jobs.push(job);
    }
    linkFlow(jobs, needs);
    return { token, jobs, flow: true };
  }

  /** Most retries and resumes pick among the jobs that they can act on. */
  command(plan: CommandPlan | SteeringPlan | SendPlan, stored: StoredJob[], fresh: NewJob[]): Command {
    if (plan.type === 'pauseQueue') return plan;
    if (plan.type === 'control') return this.#control(plan);
    if (plan.type === 'pauseSchedule') {
      const schedules = [...stored, ...fresh].filter(({ spec }) => isRecurring(spec));
      const id = schedules[plan.pick % schedules.length]?.id ?? 'unknown';
      return asCommand({ type: plan.type, id, paused: plan.paused, next: this.#now() + this.#span(plan.next) });
    }
    if (plan.type === 'send') {
      const id = [...stored, ...fresh][plan.pick % (stored.length + fresh.length)]?.id ?? 'unknown';
      return asCommand({ type: 'send', id, label: plan.label, key: plan.key, value: `${this.#serial++}` });
    }
    const isApt = ({ status: { state } }: StoredJob) =>
      plan.type === 'resume' ? state === 'paused' : plan.type === 'retry' && isFinal(state);
    const apt = plan.pick % 5 > 0 ? stored.filter(isApt) : [];
    const ids = (apt.length > 0 ? apt : [...stored, ...fresh]).map(({ id }) => id);
    const about = { id: ids[plan.pick % ids.length] ?? 'unknown', onlyIf: plan.onlyIf };
    if (plan.type === 'clear') return { ...about, type: 'destroy', onceUnneeded: true };
    if (plan.type === 'resume') return { ...about, type: 'resume', input: '"go"' };
    if (plan.type !== 'watch') return { ...about, type: plan.type };
    return { ...about, type: 'watch', watcher: { to: 'app', ticket: `w${this.#serial++}`, progress: true } };
  }

  report(plan: ReportPlan, job: ClaimedJob): Report {
    const { id, spec } = job;
    const now = this.#now();
    const failure = { attempt: { attempt: 1, node: 'n', startedAt: now, finishedAt: now, error: 'no' }, error: ERROR };
    const children = 'spawns' in plan ? plan.spawns.map((each) => this.#job(each, { parent: id })) : [];
    const spawns = children.length > 0 ? children : undefined;
    switch (plan.type) {
      case 'end': {
        const { state } = plan;
        const next = isRecurring(spec) && state !== 'cancelled' ? now + this.#span(2) : undefined;
        const args = spec.wantsArgs || isRecurring(spec) ? `{"left":${this.#serial++}}` : undefined;
        if (state !== 'completed')
          return { id, type: 'end', job, attempt: failure.attempt, ending: { state, error: ERROR, next } };
        return { id, type: 'end', job, spawns, ending: { state, result: `${this.#serial++}`, args, next } };
      }
      case 'retry':
        return { id, type: 'retry', job, delay: plan.delay && this.#span(plan.delay), ...(plan.failed && failure) };
      case 'pause':
        return { id, type: 'pause', reason: 'why', step: plan.label, ...(plan.failed && failure) };
      case 'step': {
        const state = plan.done ? 'completed' : 'running';
        return { id, type: 'step', spawns, step: { label: plan.label, index: 0, state, startedAt: now } };
      }
      case 'wait': {
        const { labels } = plan;
        const until = plan.until === undefined && labels.length > 0 ? undefined : now + this.#span(plan.until ?? 2);
        const wait = { labels, until, seen: this.messagesSeen.get(id)!, attemptStart: 1 };
        return { id, type: 'retry', job, delay: 0, wait };
      }
      case 'read': {
        const reads = ['\x01#1', '\x01#2', '\x01=a', '\x01=b'][plan.message];
        return { id, type: 'step', reads, step: { label: 'read', index: 1, state: 'completed', startedAt: now } };
      }
      case 'progress':
        return { id, type: 'progress', value: `${this.#serial++}` };
      case 'solo':
        return { id, type: 'solo', trial: ([undefined, 'queued', 'shared'] as const)[plan.pick % 3] };
      default:
        return { id, type: 'release' };
    }
  }

  /** No override loosens a defined limit, so the promises about those still hold. */
  #control({ kind, covers, limits, lasts, remove, ...plan }: SteeringPlan & { type: 'control' }): Command {
    const { names } = this.#scenario;
    const name = kind === 'pause' && covers === 'group' ? undefined : names[plan.name % names.length]!;
    const control = { kind, name, group: covers === 'name' ? undefined : plan.group };
    if (kind !== 'limits') {
      const span = lasts === undefined && kind === 'pause' ? undefined : this.#span(lasts ?? 9);
      return asCommand({ type: 'control', control, for: span, remove });
    }
    const isAsGiven = name !== 'serial' && name !== 'rated';
    const override = 'rate' in limits ? { rate: { ...limits.rate, name: name! } } : limits;
    return asCommand({
      type: 'control',
      control: { ...control, limits: isAsGiven ? override : { concurrency: 1 } },
      remove,
    });
  }

  /** No two spans end in the same millisecond, since the contract leaves the order of such timers open. */
  #span(ticks: number): number {
    return ticks * TICK + 1 + (this.#serial++ % (TICK - 1));
  }

  /** Jobs that share a spec take a shorter way through Redis. */
  #copies(plan: JobPlan, copies: number): NewJob[] {
    const first = this.#job(plan, {});
    const alike = Array.from({ length: first.spec.ownId ? 0 : copies - 1 }, () => ({ ...first, id: this.#id() }));
    return [first, ...alike];
  }

  #id(own?: string): string {
    const id = own ?? `j${String(this.#serial++).padStart(4, '0')}`;
    this.ids.add(id);
    return id;
  }

  /** Leaves out the options that `enqueue` refuses together. */
  #job(plan: JobPlan, kin: { flow?: string; parent?: string; runOnFailure?: boolean }): NewJob {
    const { names, options: inUse } = this.#scenario;
    const name = names[plan.name % names.length];
    const chosen: JobPlan['options'] = Object.fromEntries(inUse.map((option) => [option, plan.options[option]]));
    const span = (ticks: number | undefined) => (ticks === undefined ? undefined : this.#span(ticks));
    const now = this.#now();
    const alone = (kin.flow ?? kin.parent) === undefined;
    const recurs = alone ? chosen.recurs : undefined;
    const declared = recurs?.endsWith('schedule') ? recurs : undefined;
    const { queue, priority, node, strictNode, notNode, tags } = chosen;
    const options: Parameters<typeof buildJob>[2] = { queue, priority, node, strictNode, tags, group: chosen.group };
    if (notNode && notNode !== node) options.notNode = [notNode];
    options.keep = span(chosen.keep);
    if (alone && !recurs && chosen.debounce) {
      const { key, wait, hasMaxWait } = chosen.debounce;
      options.debounce = { key, wait: this.#span(wait), maxWait: hasMaxWait ? this.#span(wait + 2) : undefined };
    } else {
      options.id = chosen.id ?? (declared && 'x');
      options.unique = declared ? undefined : chosen.unique;
      options.after = span(chosen.after);
      if (chosen.after === undefined && chosen.runAt !== undefined) options.runAt = now + this.#span(chosen.runAt - 1);
    }
    if (recurs === 'cron') options.cron = '* * * * * *';
    else if (recurs) options.period = 2 * TICK;
    else if (chosen.expiresIn !== undefined) options.expiresIn = this.#span(chosen.expiresIn + (chosen.runAt ?? 0));

    const awaited = chosen.awaited && kin.parent === undefined && { replyTo: 'app', wantsArgs: true };
    const args = `{"n":${this.#serial++}}`;
    const { spec } = buildJob(name, args, options, { ...kin, ...awaited, declared }, CONFIG, now);
    if (awaited) spec.wantsProgress = true;
    if (spec.cron) spec.runAt! += this.#span(0);
    if (spec.ticket) spec.ticket = `t${this.#serial++}`;
    if (chosen.watchers && alone) spec.watchers = [{ to: 'app', ticket: `w${this.#serial++}` }];
    return { id: this.#id(options.id), spec, args };
  }
}
