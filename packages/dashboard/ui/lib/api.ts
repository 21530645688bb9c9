// The page's client for the dashboard's API.
import type * as V from '../../views.ts';

export type Query = Record<string, string | undefined>;
export type Row = V.Serialized<V.JobRow>;

interface Reads {
  status: V.StatusView;
  names: V.NamesView;
  trouble: V.TriageView;
  history: V.HistoryView;
  jobs: V.JobsView;
  job: V.JobView;
  flow: V.FlowView;
  schedules: V.ScheduleRow[];
}

export const readOnly = document.documentElement.dataset.readOnly === 'true';

// Built from the origin, because `fetch` refuses a relative URL on a page that was opened as user:password@host.
const API = `${location.origin}${location.pathname.replace(/\/?$/, '/')}api/`;
const TIMEOUT = 30_000;
let clockSkew = 0;

/** The time on the server's clock. */
export function now(): number {
  return Date.now() + clockSkew;
}

export class ApiError extends Error {
  /** 0 if there was no answer. */
  readonly status: number;

  constructor(status: number, message: string) {
    super(message);
    this.status = status;
  }
}

export function queryString(query: Query): string {
  const text = String(new URLSearchParams(Object.entries(query).filter((pair): pair is [string, string] => !!pair[1])));
  return text && `?${text}`;
}

async function request<T>(path: string, query: Query, init?: RequestInit): Promise<T> {
  const options = { ...init, redirect: 'manual', signal: AbortSignal.timeout(TIMEOUT) } as const;
  const response = await fetch(API + path + queryString(query), options).catch(() => {
    throw new ApiError(0, 'The dashboard’s server does not answer.');
  });
  if (response.type === 'opaqueredirect' || response.status === 401) {
    throw new ApiError(401, 'You are no longer signed in. Reload the page.');
  }
  const serverTime = Number(response.headers.get('x-server-time'));
  if (serverTime) clockSkew = serverTime - Date.now();
  const body = (await response.json().catch(() => undefined)) as { error?: unknown } | undefined;
  if (response.ok && body) return body as T;
  const message = typeof body?.error === 'string' ? body.error : `The server answered with status ${response.status}.`;
  throw new ApiError(response.status, message);
}

export function read<K extends keyof Reads>(path: K, query: Query = {}): Promise<V.Serialized<Reads[K]>> {
  return request(path, query);
}

export function act<T = { changed: boolean }>(path: string, query: Query, headers?: HeadersInit): Promise<T> {
  return request(`actions/${path}`, query, { method: 'POST', headers });
}
