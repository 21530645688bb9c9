// A spec as text: JSON without its defaults. Both directions are cached, since most jobs share a few specs.
import { isRecord } from '../util/is-record.ts';
import { JobReactorError } from '../errors.ts';
import type { JobSpec } from '../job/record.ts';

const MAX_CACHED = 10_000;
const MAX_CACHED_LENGTH = 400;
const textBySpec = new WeakMap<JobSpec, string>();
const specByText = new Map<string, JobSpec>();

/** Whether other jobs may well have the same spec. A key, a ticket or a trace context is one job's own. */
function isShareable({ key, ticket, meta, runAt, flow, watchers }: JobSpec): boolean {
  return (key ?? ticket ?? meta ?? runAt ?? flow ?? watchers) === undefined;
}

function stringify(spec: JobSpec): string {
  let fields = '';
  for (const name in spec) {
    const value = spec[name as keyof JobSpec];
    const isDefault = name === 'queue' ? value === 'default' : name === 'priority' && value === 0;
    if (value !== undefined && !isDefault)
      fields += `${fields ? ',' : ''}${JSON.stringify(name)}:${JSON.stringify(value)}`;
  }
  return `{${fields}}`;
}

export function encodeSpec(spec: JobSpec): string {
  return textBySpec.get(spec) ?? stringify(spec);
}

function remember(text: string, spec: JobSpec): void {
  if (text.length > MAX_CACHED_LENGTH) return;
  if (specByText.size >= MAX_CACHED) specByText.clear();
  // Copy the text: it may be a slice of a large reply, which V8 would keep alive for as long as the slice is cached.
  const ownText = Buffer.from(text).toString();
  specByText.set(ownText, spec);
  textBySpec.set(spec, ownText);
}

/** The one object for all equal specs, so that what follows from a spec is worked out once. It must not be changed. */
export function sharedSpec(spec: JobSpec): JobSpec {
  if (!isShareable(spec)) return spec;
  const text = stringify(spec);
  const known = specByText.get(text);
  if (known) return known;
  remember(text, spec);
  return spec;
}

type Test = (value: unknown) => boolean;
const string: Test = (value) => typeof value === 'string' && value.isWellFormed();
const strings: Test = (value) => Array.isArray(value) && value.every(string);
const count: Test = (value) => Number.isSafeInteger(value) && Number(value) >= 0;
const flag: Test = (value) => typeof value === 'boolean';

/** By hand and not by zod, since a job with a key or a time of its own has its spec decoded for it alone. */
const FIELD_TESTS: Record<keyof JobSpec, Test> = {
  name: string,
  queue: string,
  priority: Number.isSafeInteger,
  node: string,
  strictNode: flag,
  notNode: strings,
  group: string,
  delay: count,
  runAt: count,
  expiresIn: count,
  period: (value) => count(value) && value !== 0,
  cron: string,
  tz: string,
  ownId: flag,
  declared: string,
  key: string,
  keyUntilEnd: flag,
  debounce: (value) => isRecord(value) && count(value.wait) && (value.maxWait === undefined || count(value.maxWait)),
  tags: strings,
  defer: flag,
  maxAttempts: count,
  timeout: count,
  keep: count,
  flow: string,
  runOnFailure: flag,
  parent: string,
  replyTo: string,
  ticket: string,
  wantsArgs: flag,
  wantsProgress: flag,
  watchers: (value) => Array.isArray(value) && value.every((each) => isRecord(each) && strings([each.to, each.ticket])),
  meta: (value) => isRecord(value) && Object.entries(value).every(strings),
};

function parse(text: string): JobSpec | undefined {
  let fields: unknown;
  try {
    fields = JSON.parse(text);
  } catch {
    return undefined;
  }
  if (!isRecord(fields) || fields.name === undefined) return undefined;
  // A field that we do not know comes from a later version, and is passed on as it is.
  for (const name in fields) {
    if (Object.hasOwn(FIELD_TESTS, name) && !FIELD_TESTS[name as keyof JobSpec](fields[name])) return undefined;
  }
  fields.queue ??= 'default';
  fields.priority ??= 0;
  return fields as unknown as JobSpec;
}

export function decodeSpec(text: string): JobSpec {
  const cached = specByText.get(text);
  if (cached) return cached;
  const spec = parse(text);
  if (!spec)
    throw new JobReactorError('JOB_UNREADABLE', "the job's options cannot be decoded: they are damaged, or not ours");
  if (isShareable(spec)) remember(text, spec);
  return spec;
}
