// An exchange as `exchange.lua` reads it: JSON, then ids and payloads as bare arguments, which Lua need not decode.
import { encodeSpec, type FlowLinks, isKeyed, type NewJob, type NodeProfile } from '../../core/index.ts';
import type { Batch, NodeRequest, Report, Request } from '../contract.ts';

/** `args` starts with one place for the JSON. Lua counts from 1, so the next argument's index is `args.length + 1`. */
export function encodeRequest(request: Request, args: string[]): object {
  const { node, batches, commands, acks, retention, linked } = request;
  return {
    node: node && encodeVisit(node, args),
    batches: batches?.length ? batches.map((batch) => encodeBatch(batch, args)) : undefined,
    commands: commands?.length ? commands : undefined,
    // Lua's JSON would round a stamp's 16 digits.
    acks: acks?.map(({ to, stamps }) => ({ to, stamps: stamps.map(String) })),
    retention,
    linked,
  };
}

function encodeBatch({ jobs, flow, token }: Batch, args: string[]): object {
  const at = args.length + 1;
  const runs: Array<string | number> = [];
  let previous: NewJob | undefined;
  for (const job of jobs) {
    if (job.spec === previous?.spec) (runs[runs.length - 1] as number)++;
    else runs.push(encodeSpec(job.spec), 1);
    args.push(job.id, job.args);
    previous = job;
  }
  return {
    at,
    size: jobs.length,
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

/** What `Shortcut.complete` takes: a job that has simply completed, and has no other report in this exchange. */
function isCompletion(report: Report): report is Report & { type: 'end' } {
  if (report.type !== 'end' || report.spawns || report.attempt) return false;
  const { state, next, result, args, retain } = report.ending;
  return state === 'completed' && next === undefined && result !== undefined && args !== '' && !retain;
}

/** Whether its child is a duplicate depends on the reports before it, and the shortcut does not keep their order. */
const spawnsKeyed = (report: Report): boolean =>
  'spawns' in report && !!report.spawns?.some(({ spec }) => isKeyed(spec));

function encodeReports(all: Report[], args: string[]): object {
  if (all.some(spawnsKeyed)) return { reports: all.map(encodeReport) };
  const at = args.length + 1;
  const awaited: string[] = [];
  const unawaited: string[] = [];
  let results = '';
  let reports: object[] | undefined;
  let reported: Set<string> | undefined;
  for (const report of all) {
    if (!isCompletion(report) || reported?.has(report.id)) {
      (reports ??= []).push(encodeReport(report));
      (reported ??= new Set()).add(report.id);
    } else if (report.awaited === false) {
      unawaited.push(report.id);
      results += `${report.ending.result}\n`;
    } else {
      awaited.push(report.id);
      args.push(report.ending.result!, report.ending.args ?? '');
    }
  }
  if (unawaited.length > 0) args.push(results);
  const completed = awaited.concat(unawaited);
  return completed.length > 0 ? { reports, completed, awaited: awaited.length, at } : { reports };
}

function encodeVisit(node: NodeRequest, args: string[]): object {
  const { id, slots, free, running, holding, patrol, leave } = node;
  return {
    id,
    slots,
    free,
    running,
    holding,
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

function encodeReport(report: Report): object {
  if (report.type !== 'end' && report.type !== 'step') return report;
  const spawns = report.spawns?.map(({ id, spec, args }) => [id, encodeSpec(spec), args]);
  if (report.type === 'end') return { ...report, spawns };
  const { id, type, step } = report;
  return { id, type, spawns, label: step.label, completed: step.state === 'completed', record: JSON.stringify(step) };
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
