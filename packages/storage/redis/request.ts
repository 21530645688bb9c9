// An exchange as `exchange.lua` reads it: JSON, then ids and payloads as bare arguments, which Lua need not decode.
import { encodeSpec, type FlowLinks, type NewJob, type NodeProfile } from '../../core/index.ts';
import type { Batch, NodeRequest, Report, Request } from '../contract.ts';

/** `args` starts with one place for the JSON. Lua counts from 1, so the next argument's index is `args.length + 1`. */
export function encodeRequest(request: Request, args: string[]): object {
  const { node, batches, commands, acks, retention, linked } = request;
  return {
    node: node && encodeVisit(node, args),
    batches: batches?.length ? batches.map((batch) => encodeBatch(batch, args)) : undefined,
    commands: commands?.length ? commands : undefined,
    acks: acks?.map(({ to, stamps }) => ({ to, ranges: rangesOf(stamps) })),
    retention,
    linked,
  };
}

/** The first and last of each unbroken run of stamps, as text: Lua would round their 16 digits. */
export function rangesOf(stamps: number[]): string[] {
  const ranges: string[] = [];
  for (let index = 0; index < stamps.length; index++) {
    const first = stamps[index]!;
    while (stamps[index + 1] === stamps[index]! + 1) index++;
    ranges.push(String(first), String(stamps[index]));
  }
  return ranges;
}

function encodeBatch({ jobs, flow, token }: Batch, args: string[]): object {
  const at = args.length + 1;
  const specs = new Map<string, number>();
  const runs: number[] = [];
  let previous: NewJob | undefined;
  for (const job of jobs) {
    if (job.spec === previous?.spec) runs[runs.length - 1]!++;
    else {
      const text = encodeSpec(job.spec);
      runs.push(specs.get(text) ?? specs.set(text, specs.size + 1).size, 1);
    }
    args.push(job.id, job.args);
    previous = job;
  }
  return {
    at,
    specs: [...specs.keys()],
    runs,
    flow,
    token,
    links: flow ? jobs.map(({ links }) => encodeLinks(links!)) : undefined,
  };
}

function encodeLinks({ needs, feeds, gates, dependents }: FlowLinks): object {
  return {
    needs: needs.map((id) => `${id}\n`).join(''),
    feeds: feeds.map(([id, gate]) => `${gate} ${id}\n`).join(''),
    gates: gates.map((gate) => gate.join(' ')),
    dependents,
  };
}

/** The job has simply completed. */
export function isCompletion(report: Report): report is Report & { type: 'end' } {
  if (report.type !== 'end' || report.spawns || report.attempt) return false;
  const { state, next, result, args, retain } = report.ending;
  return state === 'completed' && next === undefined && result !== undefined && args !== '' && !retain;
}

/** Completions go apart, in the form that `completions.lua` takes. */
function encodeReports(all: Report[], args: string[]): object {
  const at = args.push('');
  const completed: string[] = [];
  const awaited: number[] = [];
  let results = '';
  let reports: object[] | undefined;
  // A completion must not remove a job before its earlier reports are applied.
  let reported: Set<string> | undefined;
  for (const report of all) {
    if (!isCompletion(report) || reported?.has(report.id)) {
      (reports ??= []).push(encodeReport(report, completed.length));
      (reported ??= new Set()).add(report.id);
      continue;
    }
    const { id, job, ending } = report;
    completed.push(id);
    if (job && (job.spec.replyTo ?? job.spec.watchers ?? ending.args) === undefined) results += `${ending.result}\n`;
    else {
      results += '\n';
      awaited.push(completed.length);
      args.push(ending.result!, ending.args ?? '');
    }
  }
  args[at - 1] = results;
  return completed.length > 0 ? { reports, completed, awaited, at } : { reports };
}

function encodeVisit(node: NodeRequest, args: string[]): object {
  const { id, slots, free, running, holding, unbegun, patrol, leave } = node;
  return {
    id,
    slots,
    free,
    running,
    holding,
    unbegun,
    patrol,
    leave,
    ...(node.reports?.length ? encodeReports(node.reports, args) : undefined),
    join: node.join && encodeJoin(node.join),
    tallies: node.tallies?.map((t) => [
      t.name,
      [t.completed, t.failed, t.retried, t.runs, t.waitSum, t.runSum, t.waitMax, t.runMax],
    ]),
  };
}

/** `after` is the number of completions before it. */
function encodeReport(report: Report, after: number): object {
  if (report.type !== 'end' && report.type !== 'step') return { ...report, after };
  const spawns = report.spawns?.map(({ id, spec, args }) => [id, encodeSpec(spec), args]);
  if (report.type === 'end') return { ...report, after, spawns, job: undefined };
  const { id, type, step } = report;
  const completed = step.state === 'completed';
  return { id, type, after, spawns, label: step.label, completed, record: JSON.stringify(step) };
}

function encodeJoin(profile: NodeProfile): object {
  const { id, name, alias, queues, minPriority, maxPriority, lease, retryJobsAtStart, jobs } = profile;
  const queueSet = queues && Object.fromEntries(queues.map((queue) => [queue, true]));
  return {
    record: { id, name, alias, queues: queueSet, minPriority, maxPriority, lease, retryJobsAtStart },
    profile: JSON.stringify(profile),
    defines: jobs.flatMap((job) => [job.name, JSON.stringify(job.limits ?? {})]),
  };
}
