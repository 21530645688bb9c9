// The options of `JR.enqueue`, and of every other call that makes a job.
//
// To add one:
//   1. Declare it in `EnqueueOptions`, and give it a check in `FIELDS`. The compiler holds the two together.
//   2. If it rules out others, say so in `EXCLUDES` or `checkCombination`, and in `ALTERNATIVES`.
//   3. If a node or storage needs it, add it to `JobSpec` (job/record.ts) and `FIELD_TESTS` (codec/spec.ts), and copy
//      it over in `buildJob` (job/build.ts). If storage must act on it, see "A storage rule" in CONTRIBUTING.md.
//   4. Describe it in docs/enqueuing.md.
import { type Duration, duration, positiveDuration, type Time } from '../check/duration.ts';
import * as check from '../check/index.ts';
import { invalid, show } from '../check/messages.ts';
import { cronPattern, periodOfPattern } from '../job/cron-pattern.ts';
import { jobId } from '../job/ids.ts';
import { placeInZone, timeOrLocalTime } from '../job/local-time.ts';
import { timeZone } from '../job/recurrence.ts';
import { isRecord } from '../util/is-record.ts';

export interface EnqueueOptions {
  /** Not before this much time has passed. */
  after?: Duration;
  /** Not before this time. A string with no offset needs `tz`. */
  runAt?: Time;
  run_at?: Time;
  /** Runs at once (or at `after` or `runAt`), then every period, start to start. */
  period?: Duration;
  /** Five fields, or six with seconds first. */
  cron?: string;
  /** The zone of `cron` (default UTC), and of a `runAt` that has no offset. */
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
  /** A duplicate until the earlier job with this name and key has started, or ended. `true` makes the args the key. */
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
  /** This and the next two override the job's own options. */
  defer?: boolean;
  maxAttempts?: number;
  timeout?: Duration;
  /** Hears each `ctx.progress` of the job. */
  onProgress?(value: unknown): unknown;
  /** Cancels the job. */
  signal?: AbortSignal;
}

export const priority = check.integer(-(2 ** 31), 2 ** 31 - 1);

const someAttempts = check.integer(1);
const endlessAttempts = check.custom(() => Number.MAX_SAFE_INTEGER);
export const maxAttempts = check.choose((value) => (value === Infinity ? endlessAttempts : someAttempts));

const uniqueFields = check.perJobShape({ key: check.key, until: check.oneOf('started', 'finished') });
const uniqueByKey = check.transform(check.key, (key) => ({ key }));
const uniqueByArgs = check.custom((isUnique) => (isUnique ? {} : undefined));
const unique = check.choose<ReturnType<typeof uniqueFields> | undefined>((value) => {
  if (typeof value === 'boolean') return uniqueByArgs;
  return isRecord(value) ? uniqueFields : uniqueByKey;
});

const nodeNames = check.list(check.text, 100);

const FIELDS = {
  after: duration,
  runAt: timeOrLocalTime,
  run_at: timeOrLocalTime,
  period: positiveDuration,
  cron: cronPattern,
  tz: timeZone,
  node: check.text,
  strictNode: check.boolean,
  notNode: nodeNames,
  not_node: nodeNames,
  queue: check.text,
  priority,
  id: jobId,
  unique,
  debounce: check.perJobShape({ key: check.key, wait: duration, maxWait: duration }, 'key', 'wait'),
  group: check.key,
  expiresIn: positiveDuration,
  tags: check.list(check.key, 100),
  keep: duration,
  defer: check.boolean,
  maxAttempts,
  timeout: positiveDuration,
  onProgress: check.callable<(value: unknown) => unknown>(),
  signal: check.satisfying<AbortSignal>(
    'an AbortSignal',
    (value) => isRecord(value) && 'aborted' in value && 'addEventListener' in value,
  ),
} satisfies Record<keyof EnqueueOptions, check.Check<unknown>>;

export const ENQUEUE_OPTION_NAMES = Object.keys(FIELDS);

type CheckedFields = check.Checked<typeof FIELDS>;
/** `EnqueueOptions` with durations and times in milliseconds, and each option in one form. */
export type CheckedOptions = Omit<CheckedFields, 'runAt'> & { runAt?: number };
type OptionName = keyof EnqueueOptions;

/** Options that cannot be given together. The error names `option`. */
const EXCLUDES: Array<{ option: OptionName; others: OptionName[] }> = [
  { option: 'run_at', others: ['runAt', 'after', 'debounce'] },
  { option: 'not_node', others: ['notNode'] },
  { option: 'after', others: ['runAt'] },
  { option: 'period', others: ['cron'] },
  { option: 'expiresIn', others: ['period', 'cron'] },
  { option: 'debounce', others: ['unique', 'id', 'after', 'runAt', 'period', 'cron'] },
];

/** Applies `tz` to a `runAt` that has no offset, and turns a `cron` such as `@every 5m` into a `period`. */
function settleTiming(options: CheckedFields): asserts options is CheckedOptions {
  const { runAt, cron, tz } = options;
  if (typeof runAt === 'object') options.runAt = placeInZone(runAt, tz);
  else if (tz !== undefined && cron === undefined) {
    throw invalid('tz', 'it applies only to cron, or to a runAt with no offset');
  }
  const period = cron === undefined ? undefined : periodOfPattern(cron);
  if (period === undefined) return;
  options.period = period;
  delete options.cron;
}

/** Refuses options that contradict each other, and copies `run_at` and `not_node` to their usual names. */
function checkCombination(options: CheckedFields): CheckedOptions {
  for (const { option, others } of EXCLUDES) {
    if (options[option] === undefined) continue;
    for (const other of others) {
      if (options[other] !== undefined) throw invalid(option, `it cannot be combined with ${other}; give one of them`);
    }
  }
  if (options.run_at !== undefined) options.runAt = options.run_at;
  if (options.not_node !== undefined) options.notNode = options.not_node;
  settleTiming(options);

  const { strictNode, node, notNode, debounce, expiresIn, after } = options;
  if (strictNode && node === undefined) throw invalid('strictNode', 'it needs node, the name of the node to wait for');
  if (node !== undefined && notNode?.includes(node)) {
    throw invalid('notNode', `it rules out ${show(node)}, which node asks for`);
  }
  if (debounce && (debounce.maxWait ?? Infinity) < debounce.wait) {
    throw invalid('debounce.maxWait', 'it is shorter than wait');
  }
  if (expiresIn !== undefined && expiresIn <= (after ?? debounce?.wait ?? 0)) {
    throw invalid('expiresIn', 'the job would expire before it is due; both count from the enqueue');
  }
  return options;
}

export const checkEnqueueOptions = check.transform(check.perJobShape(FIELDS), checkCombination);

/**
 * Each row is the ways to say one thing. A call that uses one of them overrides the whole row in a job's `defaults`.
 */
const ALTERNATIVES: string[][] = [
  ['after', 'runAt', 'run_at', 'debounce'],
  ['period', 'cron'],
  ['notNode', 'not_node'],
  ['unique', 'debounce'],
  ['id', 'debounce'],
] satisfies OptionName[][];

/** Lays the options of one call over those in its job's `defaults`. Neither is checked here. */
export function withDefaultOptions(
  defaults: EnqueueOptions | undefined,
  own: EnqueueOptions | undefined,
): EnqueueOptions | undefined {
  if (!defaults || !isRecord(own)) return own ?? defaults;
  const given = Object.entries(own).filter(([, value]) => value !== undefined);
  const overridden = ALTERNATIVES.filter((row) => given.some(([name]) => row.includes(name))).flat();
  // A default `tz` belongs to the default `cron`, which `period` overrides.
  if (own.period !== undefined) overridden.push('tz');
  const kept = Object.entries(defaults).filter(([name]) => !overridden.includes(name));
  return Object.fromEntries([...kept, ...given]);
}
