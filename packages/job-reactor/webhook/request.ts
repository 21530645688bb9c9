// From a job's args to the bytes that are sent. Messages never show a URL or a header's value, which may hold a token.
import { unescape } from 'node:querystring';
import { types } from 'node:util';
import { BadValue, check, invalid, isRecord, messageOf, show } from '../../core/index.ts';
import type { Schema } from '../../node/index.ts';
import type { WebhookArgs } from './types.ts';

export interface WebhookRequest {
  url: URL;
  method: string;
  /** By lower-case name. */
  headers: Record<string, string>;
  body: Uint8Array | undefined;
}

const HEADER_NAME = /^[\w!#$%&'*+.^`|~-]+$/;
const HEADER_VALUE = /^[\t\x20-\x7e\x80-\xff]*$/;
const SET_BY_TRANSPORT = /^(host|connection|content-length|expect|keep-alive|transfer-encoding|upgrade)$/;

/** Returns them by lower-case name. */
export const headers = check.custom((value): Record<string, string> => {
  if (!isRecord(value) || Symbol.iterator in value) throw new BadValue('it must be a plain object of strings');
  const given = Object.entries(value).filter(([, text]) => text !== undefined);
  return Object.fromEntries(
    given.map(([name, text]) => {
      if (!HEADER_NAME.test(name)) throw new BadValue(`${show(name)} is not a header name`);
      if (SET_BY_TRANSPORT.test(name.toLowerCase())) throw new BadValue(`${show(name)} is set for you; leave it out`);
      if (typeof text === 'string' && HEADER_VALUE.test(text)) return [name.toLowerCase(), text];
      throw new BadValue(`the value of ${show(name)} must be a string of printable Latin-1 characters`);
    }),
  );
});

const url = check.custom((value) => {
  const parsed = typeof value === 'string' && URL.canParse(value) ? new URL(value) : undefined;
  if (parsed?.protocol === 'http:' || parsed?.protocol === 'https:') return parsed;
  throw new BadValue('it must be a string that holds a whole http:// or https:// URL');
});

const knownMethod = check.oneOf('POST', 'PUT', 'PATCH', 'DELETE', 'GET', 'HEAD', 'OPTIONS');
const methodInAnyCase = check.pipe(
  check.custom((name) => String(name).toUpperCase()),
  knownMethod,
);
const method = check.choose((value) => (typeof value === 'string' ? methodInAnyCase : knownMethod));

const body = check.custom((value): { type: string; bytes: Uint8Array } => {
  if (typeof value === 'string') return { type: 'text/plain; charset=utf-8', bytes: Buffer.from(value) };
  if (types.isUint8Array(value)) return { type: 'application/octet-stream', bytes: value };
  const json = JSON.stringify(value, (key, each: unknown) => {
    // A job's args can hold these, but JSON would throw on the first and send the others as `{}`.
    const lost = typeof each === 'bigint' || types.isMap(each) || types.isSet(each) || types.isRegExp(each);
    if (lost) throw new BadValue(`${key ? show(key) : 'it'} is a BigInt, Map, Set or RegExp, which JSON cannot hold`);
    return each;
  });
  return { type: 'application/json', bytes: Buffer.from(json) };
});

// The setting `mergeJobItselfToArgs` adds `jobItself` to the args of every job.
const checkArgs = check.shape(
  { url, method, headers, body, context: check.anything, jobItself: check.anything },
  'url',
);

export function buildRequest(args: unknown, defaultHeaders: Record<string, string>): WebhookRequest {
  const given = checkArgs(args, 'args');
  const verb = given.method ?? 'POST';
  if (given.body && (verb === 'GET' || verb === 'HEAD')) throw invalid('args.body', `a ${verb} request has no body`);

  const all: Record<string, string> = { 'user-agent': 'job-reactor' };
  if (given.body) all['content-type'] = given.body.type;
  Object.assign(all, defaultHeaders);
  const { username, password } = given.url;
  if (username || password) {
    all.authorization = `Basic ${Buffer.from(unescape(`${username}:${password}`)).toString('base64')}`;
  }
  return { url: given.url, method: verb, headers: { ...all, ...given.headers }, body: given.body?.bytes };
}

/** Args that could never be sent are refused at enqueue, or fail on the node without a retry. */
export const argsSchema: Schema<WebhookArgs> = {
  '~standard': {
    validate(value) {
      try {
        buildRequest(value, {});
        return { value: value as WebhookArgs };
      } catch (error) {
        return { issues: [{ message: messageOf(error) }] };
      }
    },
  },
};
