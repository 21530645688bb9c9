import {
  boolean,
  callable,
  type Check,
  integer,
  invalid,
  isRecord,
  key,
  list,
  oneOf,
  satisfying,
  shape,
  show,
  text,
} from '../check/check.ts';
import { type Duration, duration, positiveDuration, type Time, time } from '../check/duration.ts';
import { jobId } from '../job/ids.ts';
import { cronPattern, timeZone } from '../job/recurrence.ts';

export interface EnqueueOptions {
  /** Not before this much time has passed. */
  after?: Duration;
  /** Not before this time. */
  runAt?: Time;
  run_at?: Time;
  /** Runs at once (or at `after` or `runAt`), then every period, start to start. */
  period?: Duration;
  /** Five fields, or six with seconds first. */
  cron?: string;
  /** The zone of `cron`. Default UTC. */
  tz?: string;
  /** Prefers this node; another runs the job if it is absent or full. */
  node?: string;
  /** Waits for `node`. Default: the setting `alwaysUseSpecifiedNode`. */
  strictNode?: boolean;
  /** Never runs on these nodes. */
  notNode?: string | string[];
  not_node?: string | string[];
  queue?: string;
  /** A lower number runs first. Default 0. */
  priority?: number;
  /** While a job with this id is unfinished, enqueuing it again is a duplicate. A finished one is replaced. */
  id?: string;
  /** A duplicate while a twin has not started, or has not ended. `true` takes the args as the key. */
  unique?: boolean | string | { key?: string; until?: 'started' | 'finished' };
  /** Runs once, with the latest args, after `wait` of quiet. */
  debounce?: { key: string; wait: Duration; maxWait?: Duration };
  /** The job's limits count by group, and groups take turns. */
  group?: string | number;
  /** Fails, unrun, if it has not started this long after it was enqueued. */
  expiresIn?: Duration;
  tags?: string[];
  /** Keeps the job this long after it ends, whatever the `remove…Jobs` settings say. */
  keep?: Duration;
  defer?: boolean;
  maxAttempts?: number;
  timeout?: Duration;
  onProgress?(value: unknown): unknown;
  /** Cancels the job. */
  signal?: AbortSignal;
}

export const priority = integer(-(2 ** 31), 2 ** 31 - 1);
const attemptCount = integer(1);
export const maxAttempts: Check<number> = (value, path) =>
  value === Infinity ? Number.MAX_SAFE_INTEGER : attemptCount(value, path);

const uniqueObject = shape({ key, until: oneOf('started', 'finished') });
const unique: Check<ReturnType<typeof uniqueObject> | undefined> = (value, path) => {
  if (typeof value === 'boolean') return value ? {} : undefined;
  return isRecord(value) ? uniqueObject(value, path) : { key: key(value, path) };
};

const FIELDS = {
  after: duration,
  runAt: time,
  run_at: time,
  period: positiveDuration,
  cron: cronPattern,
  tz: timeZone,
  node: text,
  strictNode: boolean,
  notNode: list(text, 100),
  not_node: list(text, 100),
  queue: text,
  priority,
  id: jobId,
  unique,
  debounce: shape({ key, wait: duration, maxWait: duration }, 'key', 'wait'),
  group: key,
  expiresIn: positiveDuration,
  tags: list(key, 100),
  keep: duration,
  defer: boolean,
  maxAttempts,
  timeout: positiveDuration,
  onProgress: callable<(value: unknown) => unknown>(),
  signal: satisfying<AbortSignal>(
    'an AbortSignal',
    (value) => isRecord(value) && 'aborted' in value && 'addEventListener' in value,
  ),
};
const fields = shape(FIELDS);
export const ENQUEUE_OPTION_NAMES = Object.keys(FIELDS);

export type CheckedOptions = ReturnType<typeof fields>;
type Name = keyof CheckedOptions;

const EXCLUDES: Array<[Name, Name[]]> = [
  ['run_at', ['runAt', 'after', 'debounce']],
  ['not_node', ['notNode']],
  ['after', ['runAt']],
  ['period', ['cron']],
  ['expiresIn', ['period', 'cron']],
  ['debounce', ['unique', 'id', 'after', 'runAt', 'period', 'cron']],
];

export function checkEnqueueOptions(value: unknown, path = ''): CheckedOptions {
  const options = fields(value, path);
  for (const [name, others] of EXCLUDES) {
    const other = options[name] !== undefined && others.find((each) => options[each] !== undefined);
    if (other) throw invalid(name, `it cannot be combined with ${other}; give one of them`);
  }
  if (options.run_at !== undefined) options.runAt = options.run_at;
  if (options.not_node !== undefined) options.notNode = options.not_node;
  const { tz, cron, strictNode, node, notNode, debounce, expiresIn, after } = options;
  if (tz !== undefined && cron === undefined) throw invalid('tz', 'it applies only to cron, which is missing');
  if (strictNode && node === undefined) throw invalid('strictNode', 'it needs node, the name of the node to wait for');
  if (node !== undefined && notNode?.includes(node))
    throw invalid('notNode', `it rules out ${show(node)}, which node asks for`);
  if (debounce && (debounce.maxWait ?? Infinity) < debounce.wait)
    throw invalid('debounce.maxWait', 'it is shorter than wait');
  if (expiresIn !== undefined && expiresIn <= (after ?? debounce?.wait ?? 0)) {
    throw invalid('expiresIn', 'the job would expire before it is due; both count from the enqueue');
  }
  return options;
}
