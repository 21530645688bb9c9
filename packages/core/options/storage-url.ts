// Reads the `storage` setting where it is text. No message here shows that text, since it may hold a password.
import { type Address, formatAddress } from '../check/address.ts';
import { BadValue } from '../check/check.ts';

/** Options for ioredis, from the URL's user, password, database and query. */
type UrlOptions = Record<string, string | number>;

/** `shown` is the URL without its user, password and query. */
export type RedisUrl = { shown: string } & (
  | { kind: 'server'; url: string }
  | { kind: 'socket'; path: string; options: UrlOptions }
  | { kind: 'sentinel' | 'cluster'; servers: Address[]; tls: boolean; options: UrlOptions }
);

const SCHEME = /^(?:(?:redis|valkey)(?<tls>s)?(?:\+(?<kind>sentinel|cluster|unix))?|(?<unix>unix)):\/\//i;
const SERVER = /^(?:\[(?<ipv6>[\da-f:.]+)\]|(?<name>[\w.-]+))(?::(?<port>\d{1,5}))?$/i;
/** All before a query such as `?password=a@b`, whose `@` does not end a user and password. */
const BEFORE_QUERY = /^[^/?#]*(?:\/[\w./-]*)?(?=\?\w+=)/;
const DEFAULT_PORTS = { sentinel: 26_379, cluster: 6379 };

function decode(text: string): string {
  try {
    return decodeURIComponent(text);
  } catch {
    throw notEncoded();
  }
}

function notEncoded(): BadValue {
  const codes = '% is %25, # is %23, / is %2F and ? is %3F';
  return new BadValue(`the URL has a raw %, #, / or ? in its password or user name; percent-encode it: ${codes}`);
}

/** Splits what follows the scheme. A URL parser would end the host at a `#` in the password, and dial the user name. */
function split(text: string): { hosts: string; path: string; options: UrlOptions } {
  const at = text.startsWith('/') ? -1 : (BEFORE_QUERY.exec(text)?.[0] ?? text).lastIndexOf('@');
  const login = text.slice(0, Math.max(at, 0));
  if (/[/?#]/.test(login)) throw notEncoded();
  const [, hosts = '', path = '', query] = /^([^/?#]*)([^?#]*)(\?[^#]*)?/.exec(text.slice(at + 1))!;
  const options: UrlOptions = Object.fromEntries(new URLSearchParams(query));
  if (options.family) options.family = Number(options.family);
  const [username = '', ...password] = login.split(':');
  if (login) Object.assign(options, { username: decode(username), password: decode(password.join(':')) });
  return { hosts, path, options };
}

function readServer(text: string, defaultPort: number): Address {
  const parts = SERVER.exec(text.trim())?.groups;
  const port = Number(parts?.port ?? defaultPort);
  if (!parts || port > 65_535) throw new BadValue('the servers in the URL must be "host:port", with commas between');
  return { host: parts.ipv6 ?? parts.name!, port };
}

function readDatabase(text: string | number): number {
  if (/^\d*$/.test(String(text))) return Number(text);
  throw new BadValue('the path of a Redis URL is a database number, as in "redis://127.0.0.1:6379/0"');
}

function readServerUrl(scheme: string, rest: string, tls: boolean): RedisUrl {
  const { hosts, path } = split(rest);
  const url = `${tls ? 'rediss' : 'redis'}://${rest}`;
  if (hosts.includes(',')) throw new BadValue('for several servers, use redis+sentinel:// or redis+cluster://');
  if (!URL.canParse(url)) throw new BadValue('the URL has a bad host or port; write it like "redis://127.0.0.1:6379"');
  const { host, pathname } = new URL(url);
  readDatabase(pathname.slice(1));
  return { kind: 'server', url, shown: scheme + host + path };
}

function readSocketUrl(scheme: string, rest: string): RedisUrl {
  const { hosts, path, options } = split(rest);
  if (hosts !== '' || path.length < 2) {
    throw new BadValue('a socket needs its full path, after three slashes, as in "unix:///run/redis.sock?db=0"');
  }
  if (!/^\d*$/.test(String(options.db ?? ''))) throw new BadValue('db must be a database number, as in "?db=0"');
  options.db = Number(options.db ?? 0);
  return { kind: 'socket', path: path.replaceAll(/(%[\da-f]{2})+/gi, decode), options, shown: scheme + path };
}

function readGroupUrl(scheme: string, rest: string, tls: boolean, kind: 'sentinel' | 'cluster'): RedisUrl {
  const { hosts, path, options } = split(rest);
  const servers = hosts.split(',').map((text) => readServer(text, DEFAULT_PORTS[kind]));
  options.db = readDatabase(path.slice(1) || (options.db ?? 0));
  if (kind === 'cluster' && options.db !== 0) throw new BadValue('a Cluster has only the database 0');
  if (kind === 'sentinel' && !options.name) {
    throw new BadValue('name the master that the Sentinels watch, as in "redis+sentinel://host:26379/0?name=main"');
  }
  return { kind, servers, tls, options, shown: scheme + servers.map(formatAddress).join(',') + path };
}

/** Undefined for text that is not meant as a Redis. Throws a `BadValue` for text that is, but is malformed. */
export function readRedisUrl(given: string): RedisUrl | undefined {
  const text = given.trim();
  if (SERVER.exec(text)?.groups?.port) return readServerUrl('redis://', text, false);
  const match = SCHEME.exec(text);
  if (!match) return undefined;
  const [scheme] = match;
  const rest = text.slice(scheme.length);
  const tls = match.groups!.tls !== undefined;
  const kind = (match.groups!.kind ?? match.groups!.unix)?.toLowerCase();
  if (kind === 'sentinel' || kind === 'cluster') return readGroupUrl(scheme, rest, tls, kind);
  return kind === 'unix' ? readSocketUrl(scheme, rest) : readServerUrl(scheme, rest, tls);
}
