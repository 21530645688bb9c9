// What becomes of an exchange that is too large for the host of Redis: it goes in halves, until what cannot fit is alone.
import { errorText } from '../../core/index.ts';
import type { Report, Request } from '../contract.ts';
import type { RefusableBatch } from './codec/batches.ts';

export function countItems({ node, batches, commands }: Request): number {
  return (node?.reports?.length ?? 0) + (batches?.length ?? 0) + (commands?.length ?? 0);
}

/** Whether `halve` can split it, or the sender of its one batch can. */
export function isDivisible(request: Request): boolean {
  const batch = request.batches?.[0];
  return countItems(request) > 1 || (batch !== undefined && !batch.flow && batch.jobs.length > 1);
}

/** Two requests that do the work of one, in its order. Only the second claims. */
export function halve(request: Request): [Request, Request] {
  const { node, batches = [], commands = [] } = request;
  const reports = node?.reports ?? [];
  const reportsEnd = Math.floor(countItems(request) / 2);
  const batchesEnd = Math.max(0, reportsEnd - reports.length);
  const commandsEnd = Math.max(0, batchesEnd - batches.length);
  const once = { join: undefined, holding: undefined, tallies: undefined, patrol: undefined };
  return [
    {
      ...request,
      node: node && { ...node, reports: reports.slice(0, reportsEnd), slots: 0, leave: undefined },
      batches: batches.slice(0, batchesEnd),
      commands: commands.slice(0, commandsEnd),
    },
    {
      ...request,
      node: node && { ...node, ...once, reports: reports.slice(reportsEnd) },
      batches: batches.slice(batchesEnd),
      commands: commands.slice(commandsEnd),
      acks: undefined,
    },
  ];
}

/** Stands in for a report that can never be stored, and fails its job's run. Progress is only dropped. */
function standInsFor(report: Report, error: string): Report[] {
  if (report.type === 'progress') return [];
  const next = report.type === 'end' ? report.ending.next : undefined;
  // `lua/jobs/reports.lua` knows this type, and the contract does not.
  return [{ id: report.id, type: 'unstorable', error, next } as unknown as Report];
}

/** For a request with one report or one batch: the same, with the failure of that item in its place. */
export function withItemRefused(request: Request, message: string): Request {
  const { node, batches } = request;
  const error = errorText('PAYLOAD_TOO_LARGE', message);
  return {
    ...request,
    node: node && { ...node, reports: node.reports?.flatMap((report) => standInsFor(report, error)) },
    batches: batches?.map(({ token }): RefusableBatch => ({ jobs: [], token, refused: error })),
  };
}
