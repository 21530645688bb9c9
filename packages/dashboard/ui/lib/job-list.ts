// Loads the jobs that match a filter, page by page, for the Jobs page.
import { useRef, useState } from 'preact/hooks';
import { type ApiError, type Query, queryString, read, type Row } from './api.ts';
import { usePoll } from './poll.ts';

interface LoadedJobs {
  jobs: Row[];
  cursor?: string;
  scanned: number;
  /** How many requests it took. */
  pages: number;
}

export interface JobList {
  found?: LoadedJobs;
  error?: ApiError;
  /** Jobs looked at so far, while a search goes on. */
  scanning?: number;
  more: () => void;
}

const MIN_NEW_JOBS = 25;
/** A search that finds little stops after this long, and the user decides whether it goes on. */
const SEARCH_TIME_MS = 5000;

/** The jobs that match. They are refreshed, except while `suspended` returns true or after the user asks for more. */
export function useJobList(filter: Query, suspended: () => boolean): JobList {
  const [scanning, setScanning] = useState<number>();
  // What "Show more" added. It extends one result of the poll, `first`, and is dropped when the poll replaces that.
  const [extra, setExtra] = useState<{ first: LoadedJobs; found: LoadedJobs; error?: ApiError }>();
  const latest = useRef<LoadedJobs | undefined>(undefined);

  async function loadPages(start: LoadedJobs, superseded: () => boolean): Promise<LoadedJobs> {
    const deadline = performance.now() + SEARCH_TIME_MS;
    const jobs = new Map(start.jobs.map((job) => [job.id, job]));
    let { cursor, scanned, pages } = start;
    try {
      do {
        if (pages > 0) setScanning(scanned);
        const page = await read('jobs', { ...filter, cursor });
        for (const job of page.jobs) jobs.set(job.id, job);
        cursor = page.cursor;
        scanned += page.scanned;
        pages++;
      } while (cursor && jobs.size < start.jobs.length + MIN_NEW_JOBS && performance.now() < deadline && !superseded());
    } finally {
      setScanning(undefined);
    }
    return { jobs: [...jobs.values()], cursor, scanned, pages };
  }

  const { data: first, error } = usePoll(
    queryString(filter),
    (signal) => loadPages({ jobs: [], scanned: 0, pages: 0 }, () => signal.aborted),
    // A search that took more than ten requests is too costly to repeat on a timer.
    { suspended: (): boolean => suspended() || scanning !== undefined || !!current || (first?.pages ?? 0) > 10 },
  );
  latest.current = first;
  const current = extra?.first === first ? extra : undefined;
  const found = current?.found ?? first;

  function more(): void {
    if (!first || !found || scanning !== undefined) return;
    loadPages(found, () => latest.current !== first).then(
      (all) => setExtra({ first, found: all }),
      (problem: ApiError) => setExtra({ first, found, error: problem }),
    );
  }

  return { found, error: error ?? current?.error, scanning, more };
}
