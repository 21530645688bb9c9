import { useEffect, useRef, useState } from 'preact/hooks';
import type { ApiError } from './api.ts';
import { Store, useStore } from './store.ts';

/** Off while the user has frozen the page to read it. */
export const live = new Store(true);
const refreshes = new Store(0);

/** Reads all that is on the page again, now. */
export function refresh(): void {
  refreshes.value++;
}

export interface Polled<T> {
  /** The last good answer. It stays when a later read fails. */
  data?: T;
  error?: ApiError;
  /** An answer is overdue. */
  slow?: boolean;
}

interface PollOptions {
  every?: number;
  /** While it returns true, the timer's reads are skipped. */
  suspended?: () => boolean;
}

const SLOW_MS = 4000;
const RECHECK_MS = 250;

/** Loads, and goes on loading while the page is live and in view. A new `key` starts afresh. */
export function usePoll<T>(
  key: string,
  load: (superseded: AbortSignal) => Promise<T>,
  { every = 2000, suspended }: PollOptions = {},
): Polled<T> {
  const [state, setState] = useState<Polled<T> & { key?: string }>({});
  const isSuspended = useRef(suspended);
  isSuspended.current = suspended;

  useEffect(() => {
    const ended = new AbortController();
    const update = (change: Polled<T>): void => {
      if (!ended.signal.aborted) setState((old) => ({ ...(old.key === key && old), key, ...change }));
    };
    let timer: number | undefined;

    async function run(): Promise<void> {
      const started = performance.now();
      const overdue = setTimeout(() => update({ slow: true }), SLOW_MS);
      try {
        const data = await load(ended.signal);
        update({ data, error: undefined, slow: false });
        // A read that is costly, as of a job with 16 MiB of args, gets at most a fifth of the server's time.
        timer = window.setTimeout(runIfWanted, Math.max(every, Math.min(4 * (performance.now() - started), 10_000)));
      } catch (error) {
        update({ error: error as ApiError, slow: false });
        timer = window.setTimeout(runIfWanted, 2000);
      }
      clearTimeout(overdue);
    }

    function runIfWanted(): void {
      if (ended.signal.aborted) return;
      if (live.value && !document.hidden && !isSuspended.current?.()) void run();
      else timer = window.setTimeout(runIfWanted, RECHECK_MS);
    }

    void run();
    return () => {
      ended.abort();
      clearTimeout(timer);
    };
  }, [key, useStore(refreshes)]);

  return state.key === key ? state : {};
}
