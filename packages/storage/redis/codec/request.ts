// An exchange as `exchange.lua` reads it: JSON, then the texts that the JSON points to, which Lua need not decode.
import { digest, type NodeProfile } from '../../../core/index.ts';
import type { NodeRequest, Request, Tally } from '../../contract.ts';
import { encodeBatches } from './batches.ts';
import { luaJson } from './lane-text.ts';
import { ReportEncoder } from './outcomes.ts';
import type { Uploads } from '../uploads.ts';

/**
 * `texts` starts with one place for the JSON. Lua counts from 1, so the place of a text is the length after its push.
 * `changed` names the jobs whose outcomes must not be prepared.
 */
export function encodeRequest(request: Request, texts: string[], uploads: Uploads, changed: string[] | 'all'): object {
  const { node, commands, acks, retention, linked } = request;
  // A reconciliation comes first, and may hand back any job.
  const reports = node?.reports?.length
    ? new ReportEncoder(texts, retention, node.holding ? 'all' : changed)
    : undefined;
  for (const report of node?.reports ?? []) reports!.add(report);
  const added = request.batches?.length ? encodeBatches(request.batches, texts, uploads) : undefined;
  return {
    node: node && encodeNode(node, reports?.items),
    kinds: reports?.kinds.values,
    uploads: uploads.args.size > 0 ? [...uploads.args.keys()] : undefined,
    commands: commands?.length ? commands : undefined,
    acks: acks?.map(({ to, stamps }) => ({ to, ranges: rangesOf(stamps) })),
    retention,
    linked,
    ...added,
  };
}

/** The first and last of each unbroken run of stamps, as text: Lua would round their 16 digits. */
function rangesOf(stamps: number[]): string[] {
  const ranges: string[] = [];
  for (let index = 0; index < stamps.length; index++) {
    const first = stamps[index]!;
    while (stamps[index + 1] === stamps[index]! + 1) index++;
    ranges.push(String(first), String(stamps[index]));
  }
  return ranges;
}

function encodeNode(node: NodeRequest, reports: object[] | undefined): object {
  const { id, slots, free, running, holding, unbegun, patrol, leave, stopping, worstPriority } = node;
  const join = node.join && encodeJoin(node.join, node);
  const tallies = node.tallies?.map(encodeTally);
  return { id, slots, free, running, holding, unbegun, patrol, leave, stopping, worstPriority, reports, join, tallies };
}

function encodeTally({ name, completed, failed, retried, runs, waitSum, runSum, waitMax, runMax }: Tally): unknown {
  return [name, [completed, failed, retried, runs, waitSum, runSum, waitMax, runMax]];
}

/** The fields and values of the node's pool, in one order for all nodes that can run the same. */
function poolOf({ queues, minPriority, maxPriority, jobs }: NodeProfile): string[] {
  const queueSet = queues && Object.fromEntries(queues.toSorted().map((queue) => [queue, true]));
  const sorted = jobs.toSorted((a, b) => (a.name < b.name ? -1 : 1));
  const limits = sorted.flatMap((job) => [luaJson(job.name), JSON.stringify(job.limits ?? {})]);
  return ['', JSON.stringify({ queues: queueSet, minPriority, maxPriority }), ...limits];
}

function encodeJoin(profile: NodeProfile, { isUpdate, chosenRetention, stopping }: NodeRequest): object {
  const { id, name, alias, lease, retryJobsAtStart } = profile;
  const pool = poolOf(profile);
  const poolId = digest(JSON.stringify(pool)).slice(0, 12);
  const record = { id, name, alias, lease, retryJobsAtStart, reportsStopping: stopping && true, pool: poolId };
  return { record, pool, isUpdate, chosenRetention, profile: JSON.stringify(profile) };
}
