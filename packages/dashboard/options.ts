import type { IncomingMessage } from 'node:http';
import { BadValue, check, isRecord, show } from '../core/index.ts';
import type { Monitor } from '../monitor/index.ts';

export interface Credentials {
  username: string;
  password: string;
}

/**
 * Only `true` lets a request in. Return a `Response` to answer it yourself, as with a redirect to a login page.
 * `req` is Node's own request, with whatever your middleware put on it; it is absent under `.fetch`.
 */
export type Authorize = (request: Request, req?: IncomingMessage) => boolean | Response | Promise<boolean | Response>;

export interface DashboardOptions {
  /** `JR.monitor()`, or `await Monitor.connect(url)`. The dashboard never closes it. */
  monitor: Monitor;
  /** The path that it is mounted under, such as `'/jobs'`. */
  basePath?: string;
  /** `'user:password'` or `{ username, password }` for HTTP Basic, or a check of your own. */
  auth?: string | Credentials | Authorize;
  /** Refuses every action, and hides the buttons. */
  readOnly?: boolean;
  /** Names of fields, in any case and at any depth, whose values are never shown or searched. */
  redact?: string | string[];
  /**
   * Host names that it answers to, besides `localhost` and IP addresses.
   * Default: none without `auth`, and any with it.
   */
  allowedHosts?: string | string[];
}

const monitor = check.custom((value) => {
  if (isRecord(value) && typeof value.counts === 'function') return value as unknown as Monitor;
  const problem = value instanceof Promise ? 'it is a promise, so await it' : 'it is not a Monitor';
  throw new BadValue(`${problem}; pass JR.monitor() or await Monitor.connect(url)`);
});

/** Without its final slash, and encoded as it will be in a request. */
const basePath = check.custom((value) => {
  if (typeof value !== 'string' || !/^(\/[^/\\?#*\s]+)*\/?$/.test(value)) {
    throw new BadValue(`${show(value)} is not a path; use one like "/jobs"`);
  }
  return new URL(value, 'http://localhost').pathname.replace(/\/$/, '');
});

// It never shows the value, which holds a password.
const auth = check.custom((value): Credentials | Authorize => {
  if (typeof value === 'function') return value as Authorize;
  const [username, password] =
    typeof value === 'string'
      ? (/^([^:]*):(.*)$/s.exec(value)?.slice(1) ?? [])
      : isRecord(value)
        ? [value.username, value.password]
        : [];
  if (typeof username !== 'string' || typeof password !== 'string' || !username || !password) {
    throw new BadValue('use "user:password", { username, password } or a function; neither part may be empty');
  }
  if (username.includes(':')) throw new BadValue('HTTP Basic allows no ":" in a user name', 'username');
  return { username, password };
});

/** In the form of `URL.hostname`. A port is allowed, and plays no part. */
const hostName = check.transform(check.text, (host) => {
  const url = [`http://${host}`, `http://[${host}]`].find((each) => URL.canParse(each));
  if (!url || /[/*@?#]|^\./.test(host)) {
    throw new BadValue(`${show(host)} is not a host name; use one like "jobs.example.com"`);
  }
  return new URL(url).hostname;
});

const fields = check.shape(
  {
    monitor,
    basePath,
    auth,
    readOnly: check.boolean,
    redact: check.list(check.text),
    allowedHosts: check.list(hostName),
  },
  'monitor',
);

export type Config = ReturnType<typeof fields>;

export function checkOptions(options: DashboardOptions): Config {
  monitor(options?.monitor, 'monitor');
  return fields(options, '');
}
