// Paging through jobs while they come and go. A cursor names the next job to look at, and its stamp in case it has gone.
import { isFinal } from '../../core/index.ts';
import type { ScanQuery } from '../contract.ts';
import { PAGE_BYTES } from '../rules.ts';
import type { Db } from './db.ts';
import type { Job, JobList } from './job.ts';

/** `list` is the `createdAt` of a lane, or 0 where there is only one list to go through. */
type Cursor = [list: number, stamp: number, id: string];

function* along(db: Db, list: JobList, cursor: Cursor | undefined, newestFirst: boolean): Generator<Job> {
  const named = cursor && db.jobs.get(cursor[2]);
  let job = named?.list === list && named.stamp === cursor![1] ? named : newestFirst ? list.last : list.first;
  for (; job; job = newestFirst ? job.previous : job.next) {
    if (!cursor || (newestFirst ? job.stamp <= cursor[1] : job.stamp >= cursor[1])) yield job;
  }
}

function* walk(
  db: Db,
  query: ScanQuery,
  cursor: Cursor | undefined,
  wanted: (job: Job) => boolean,
): Generator<[number, Job]> {
  if ('label' in query) {
    const jobs = [...(db.labels.get(query.label) ?? [])].filter(({ id }) => !cursor || id >= cursor[2]);
    for (const job of jobs.toSorted((a, b) => (a.id < b.id ? -1 : 1))) yield [0, job];
  } else if (query.state === 'ready') {
    for (const lane of db.lanes.all.values()) {
      if (lane.createdAt < (cursor?.[0] ?? 0) || !wanted(lane.first!)) continue;
      for (const job of along(db, lane, lane.createdAt === cursor?.[0] ? cursor : undefined, false))
        yield [lane.createdAt, job];
    }
  } else for (const job of along(db, db.lists[query.state], cursor, isFinal(query.state))) yield [0, job];
}

export function scan(db: Db, query: ScanQuery): { jobs: Job[]; cursor?: string; scanned: number } {
  const wanted = ({ spec }: Job): boolean =>
    (query.name ?? spec.name) === spec.name && (query.queue ?? spec.queue) === spec.queue;
  const jobs: Job[] = [];
  let scanned = 0;
  let bytes = 0;
  for (const [list, job] of walk(
    db,
    query,
    query.cursor === undefined ? undefined : JSON.parse(query.cursor),
    wanted,
  )) {
    if (scanned === query.limit || bytes > PAGE_BYTES)
      return { jobs, scanned, cursor: JSON.stringify([list, job.stamp, job.id]) };
    scanned++;
    if (!wanted(job)) continue;
    jobs.push(job);
    bytes += job.args.length;
  }
  return { jobs, scanned };
}
