// Turns a name, args and checked options into the job that is stored. Every way to make a job ends here.
import * as check from '../check/index.ts';
import { invalid } from '../check/messages.ts';
import { canonical, encode, type Payload } from '../codec/value.ts';
import type { CheckedOptions } from '../options/enqueue-options.ts';
import type { Config } from '../options/settings.ts';
import { digest, newId } from './ids.ts';
import type { JobSpec, NewJob } from './record.ts';
import { firstCronTime } from './recurrence.ts';
import { newIdFor } from './sharding.ts';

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
  const spec: JobSpec = { name: check.text(name, 'the job name'), queue, priority };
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
  // A caller's own id can be used again, and a late notice about its last job must not be taken for one about this job.
  if (spec.ownId && spec.replyTo !== undefined) spec.ticket = newId();
  return { id: options.id ?? newIdFor(spec), spec, args };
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
    const notBefore = runAt ?? now + (after ?? 0);
    spec.runAt = firstCronTime(spec, Math.max(now, notBefore - 1));
  } else if (runAt !== undefined) {
    spec.runAt = runAt;
  } else if (after) {
    spec.delay = after;
  }
}

/** What storage knows a duplicate by. */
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

/** Flows and spawns wait for their members to end, and count each of them once. */
export function checkFlowOrSpawnMember(options: CheckedOptions, of: 'a flow' | 'a spawn'): void {
  if (options.period !== undefined || options.cron !== undefined) {
    const option = options.period === undefined ? 'cron' : 'period';
    throw invalid(option, `a recurring job never ends, so it cannot be part of ${of}`);
  }
  if (options.debounce) throw invalid('debounce', `a debounced job merges with others, so it cannot be part of ${of}`);
}
