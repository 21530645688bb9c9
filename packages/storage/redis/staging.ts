// A flow or a set of spawns that is too large for one script is written ahead in pages, for `lua/jobs/intake.lua`.
import { encodeSpec, isKeyed, type NewJob } from '../../core/index.ts';
import type { Request } from '../contract.ts';
import { bytesOfJobs, JOBS_PER_EXCHANGE, PAGE_BYTES } from '../rules.ts';
import { encodeLinks } from './codec/batches.ts';
import type { RedisClient } from './connection/client.ts';
import { SAFE_SIZE, type SizeLimit } from './connection/size-limit.ts';
import { BUDGET } from './layout.ts';
import { encodeReport } from './codec/outcomes.ts';
import { UPLOAD_LIFE } from './uploads.ts';

export interface Staging {
  /** The request without the family, or the report that has it. */
  rest: Request;
  /** For the request's JSON. */
  intake: { name: string; pages: number; checking?: true; token?: object; parent?: string };
  /** The fields and values of its hash. */
  fields: Array<[string, string]>;
}

/** `forceStaging` says that the host has refused the family in one piece, so it is staged at any size, in small pages. */
const isLarge = (jobs: NewJob[], forceStaging: boolean): boolean =>
  jobs.length > JOBS_PER_EXCHANGE || (jobs.length > 1 && (forceStaging || bytesOfJobs(jobs) > PAGE_BYTES));

function pagesOf(jobs: NewJob[], forceStaging: boolean): Array<[string, string]> {
  const pages: unknown[][] = [];
  let bytes = Infinity;
  for (const { id, spec, args, links } of jobs) {
    bytes += args.length;
    if (bytes > (forceStaging ? SAFE_SIZE : PAGE_BYTES / 4) || pages.at(-1)!.length === BUDGET) {
      pages.push([]);
      bytes = args.length;
    }
    pages.at(-1)!.push(links ? [id, encodeSpec(spec), args, encodeLinks(links)] : [id, encodeSpec(spec), args]);
  }
  return pages.map((page, index) => [String(index + 1), JSON.stringify(page)]);
}

/** Such a flow is refused, which one script does at once. */
function sharesAKey(jobs: NewJob[]): boolean {
  const keys = jobs.flatMap(({ spec }) => spec.key ?? []);
  return new Set(keys).size < keys.length;
}

/**
 * An intake comes before the rest of its exchange, so only a family that is first in its list is staged. Nodes and apps
 * put a large one there. `name` is unique to the exchange.
 */
export function stagingOf(request: Request, name: string, forceStaging: boolean): Staging | undefined {
  const { node, batches } = request;
  const report = node?.reports?.[0];
  if ((report?.type === 'end' || report?.type === 'step') && report.spawns && isLarge(report.spawns, forceStaging)) {
    const pages = pagesOf(report.spawns, forceStaging);
    return {
      rest: { ...request, node: { ...node!, reports: node!.reports!.slice(1) } },
      intake: { name, pages: pages.length, parent: report.id },
      fields: [...pages, ['report', JSON.stringify(encodeReport({ ...report, spawns: undefined }))]],
    };
  }
  const batch = batches?.[0];
  if (!batch?.flow || !isLarge(batch.jobs, forceStaging) || sharesAKey(batch.jobs)) return undefined;
  const fields = pagesOf(batch.jobs, forceStaging);
  const checking = batch.jobs.some(({ spec }) => isKeyed(spec)) || undefined;
  const rest = { ...request, batches: batches!.slice(1) };
  return { rest, intake: { name, pages: fields.length, checking, token: batch.token }, fields };
}

/** If the intake never begins, the pages expire. */
export async function stage(client: RedisClient, limit: SizeLimit, prefix: string, staging: Staging): Promise<void> {
  const key = `${prefix}staged:${staging.intake.name}`;
  const { redis } = client;
  const settle = (): Promise<undefined> => redis.exists(key).then(() => undefined);
  for (const [field, value] of staging.fields) {
    const send = (): Promise<unknown> => Promise.all([redis.hset(key, field, value), redis.pexpire(key, UPLOAD_LIFE)]);
    await (value.length < SAFE_SIZE ? client.retry(send) : limit.send(value.length, { send, settle }));
  }
}
