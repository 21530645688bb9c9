// From what a caller passed to the job that is stored.
import { invalid, text } from '../check/check.ts';
import { canonical, encode, type Payload } from '../codec/value.ts';
import type { CheckedOptions } from '../options/enqueue-options.ts';
import { digest, newId, pinFor, pinnedId, pinOf } from './ids.ts';
import type { JobSpec, NewJob } from './record.ts';
import { firstCronTime } from './recurrence.ts';
import type { Config } from '../options/settings.ts';

export type BuildConfig = Pick<Config, 'alwaysUseSpecifiedNode' | 'queuePriorities' | 'maxPayloadBytes'>;

/** The parts of a spec that come from the kind of call, not from its options. */
export type SpecExtras = Pick<
  JobSpec,
  'flow' | 'runOnFailure' | 'parent' | 'replyTo' | 'wantsArgs' | 'meta' | 'declared'
>;

export function encodeArgs(args: unknown, config: Pick<Config, 'maxPayloadBytes'>): Payload {
  return args === undefined ? '{}' : encode(args, 'args', config.maxPayloadBytes);
}

export function buildJob(
  name: unknown,
  args: Payload,
  options: CheckedOptions,
  extras: SpecExtras,
  config: BuildConfig,
  now: number,
): NewJob {
  const queue = options.queue ?? 'default';
  const priority = options.priority ?? config.queuePriorities.get(queue) ?? 0;
  const spec: JobSpec = { name: text(name, 'the job name'), queue, priority };
  addPlacement(spec, options, config);
  addTiming(spec, options, now);
  addKey(spec, options, args);
  if (options.tags?.length) spec.tags = [...new Set(options.tags)];
  if (options.keep !== undefined) spec.keep = options.keep;
  if (options.defer !== undefined) spec.defer = options.defer;
  if (options.maxAttempts !== undefined) spec.maxAttempts = options.maxAttempts;
  if (options.timeout !== undefined) spec.timeout = options.timeout;
  if (options.onProgress) spec.wantsProgress = true;
  Object.assign(spec, extras);
  // A caller's id can come round again, and a late notice about its last use must not be taken for this one.
  if (spec.ownId && spec.replyTo !== undefined) spec.ticket = newId();
  return { id: options.id ?? idFor(spec), spec, args };
}

function addPlacement(spec: JobSpec, { node, strictNode, notNode, group }: CheckedOptions, config: BuildConfig): void {
  if (node !== undefined) spec.node = node;
  if (node !== undefined && (strictNode ?? config.alwaysUseSpecifiedNode)) spec.strictNode = true;
  if (notNode?.length) spec.notNode = [...new Set(notNode)].toSorted();
  if (group !== undefined) spec.group = group;
}

function addTiming(spec: JobSpec, { after, runAt, period, cron, tz, expiresIn }: CheckedOptions, now: number): void {
  if (period !== undefined) spec.period = period;
  if (expiresIn !== undefined) spec.expiresIn = expiresIn;
  if (expiresIn !== undefined && runAt !== undefined && runAt >= now + expiresIn) {
    throw invalid('expiresIn', 'the job would expire before runAt; it counts from the enqueue');
  }
  if (cron !== undefined) {
    spec.cron = cron;
    if (tz !== undefined) spec.tz = tz;
    spec.runAt = firstCronTime(spec, Math.max(now, (runAt ?? now + (after ?? 0)) - 1));
  } else if (runAt !== undefined) spec.runAt = runAt;
  else if (after) spec.delay = after;
}

function addKey(spec: JobSpec, { id, unique, debounce }: CheckedOptions, args: Payload): void {
  if (id !== undefined) spec.ownId = true;
  if (unique) {
    spec.key =
      unique.key === undefined ? digest('args', spec.name, canonical(args)) : digest('unique', spec.name, unique.key);
    if (unique.until === 'finished') spec.keyUntilEnd = true;
  } else if (debounce) {
    const { key, ...waits } = debounce;
    spec.key = digest('debounce', spec.name, key);
    spec.debounce = waits;
  }
}

function idFor({ flow, parent, key, group }: JobSpec): string {
  const relative = flow ?? parent;
  if (relative !== undefined) return pinnedId(pinOf(relative));
  const shared = key ?? group;
  return shared === undefined ? newId() : pinnedId(pinFor(shared));
}

/** Flows and spawns wait for their members to end, and count each of them once. */
export function checkFlowOrSpawnMember(options: CheckedOptions, of: 'a flow' | 'a spawn'): void {
  const recurring = options.period !== undefined ? 'period' : options.cron !== undefined ? 'cron' : undefined;
  if (recurring) throw invalid(recurring, `a recurring job never ends, so it cannot be part of ${of}`);
  if (options.debounce) throw invalid('debounce', `a debounced job merges with others, so it cannot be part of ${of}`);
}
