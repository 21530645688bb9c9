import { useRef, useState } from 'preact/hooks';
import { type ApiError, type Query, queryString, read, type Row } from './api.ts';
import { usePoll } from './poll.ts';

interface Found {
  jobs: Row[];
  cursor?: string;
  scanned: number;
  /** How many requests it took. */
  pages: number;
}

export interface JobList {
  found?: Found;
  error?: ApiError;
  /** Jobs looked at so far, while a search goes on. */
  scanning?: number;
  more: () => void;
}

const ENOUGH = 25;
/** A search that finds little stops after this long, and the user decides whether it goes on. */
const PATIENCE = 5000;

/** The jobs that match, kept live until `hold` says that the user is at work on them, or they ask for more. */
export function useJobList(filter: Query, hold: () => boolean): JobList {
  const [scanning, setScanning] = useState<number>();
  // Further pages belong to one reading of the first, and go when that is replaced.
  const [extra, setExtra] = useState<{ first: Found; found: Found; error?: ApiError }>();
  const latest = useRef<Found | undefined>(undefined);

  async function gather(start: Found, superseded: () => boolean): Promise<Found> {
    const deadline = performance.now() + PATIENCE;
    const jobs = new Map(start.jobs.map((job) => [job.id, job]));
    let { cursor, scanned, pages } = start;
    try {
      do {
        if (pages > 0) setScanning(scanned);
        const page = await read('jobs', { ...filter, cursor });
        for (const job of page.jobs) jobs.set(job.id, job);
        [cursor, scanned, pages] = [page.cursor, scanned + page.scanned, pages + 1];
      } while (cursor && jobs.size < start.jobs.length + ENOUGH && performance.now() < deadline && !superseded());
    } finally {
      setScanning(undefined);
    }
    return { jobs: [...jobs.values()], cursor, scanned, pages };
  }

  const { data: first, error } = usePoll(
    queryString(filter),
    (signal) => gather({ jobs: [], scanned: 0, pages: 0 }, () => signal.aborted),
    // A long search is not repeated behind the user's back.
    { hold: (): boolean => hold() || scanning !== undefined || !!current || (first?.pages ?? 0) > 10 },
  );
  latest.current = first;
  const current = extra?.first === first ? extra : undefined;
  const found = current?.found ?? first;

  function more(): void {
    if (!first || !found || scanning !== undefined) return;
    gather(found, () => latest.current !== first).then(
      (all) => setExtra({ first, found: all }),
      (problem: ApiError) => setExtra({ first, found, error: problem }),
    );
  }

  return { found, error: error ?? current?.error, scanning, more };
}
