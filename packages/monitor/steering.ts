// Pauses, throttles and overrides, and paused schedules: the monitor's arguments as commands, and controls as callers
// see them.
import {
  check,
  type Control,
  invalid,
  isFinal,
  isRecurring,
  JobReactorError,
  nextSlot,
  positiveDuration,
  SECOND,
} from '../core/index.ts';
import { asCommand, controlKey, Controls, type FeatureCommand, type JobCommand } from '../storage/index.ts';
import { findById } from './pages.ts';
import { latestTime, type ShardView } from './shard-views.ts';
import type { Override } from './types.ts';

type ControlCommand = FeatureCommand & { type: 'control' };

const SELECTOR = { name: check.text, group: check.key };
const checkSelector = check.shape(SELECTOR);
const checkNamedSelector = check.shape(SELECTOR, 'name');
const checkPauseOptions = check.shape({ for: positiveDuration });
const checkLimits = check.shape({
  concurrency: check.integer(1, 1_000_000),
  rateLimit: check.shape({ max: check.integer(1, 1_000_000), per: positiveDuration }, 'max', 'per'),
});

export function pauseCommand(jobs: unknown, options: unknown = {}): ControlCommand {
  const { name, group } = checkSelector(jobs, 'jobs');
  if ((name ?? group) === undefined) throw invalid('jobs', 'give a name, a group or both');
  return { type: 'control', control: { kind: 'pause', name, group }, for: checkPauseOptions(options).for };
}

export function limitsCommand(jobs: unknown, given: unknown): ControlCommand {
  const { name, group } = checkNamedSelector(jobs, 'jobs');
  if (given === null) return { type: 'control', control: { kind: 'limits', name, group }, remove: true };
  const { concurrency, rateLimit } = checkLimits(given, 'limits');
  if (!concurrency && !rateLimit)
    throw invalid('limits', 'give concurrency or rateLimit, or null to remove the override');
  const limits = { concurrency, rate: rateLimit && { ...rateLimit, name } };
  return { type: 'control', control: { kind: 'limits', name, group, limits } };
}

/** Throws before anything is changed, since a pause that only some nodes heed is worse than none. */
export function checkSteerable(shards: ShardView[]): void {
  const lacking = shards.find(({ store }) => !store.features?.includes('steering'));
  if (!lacking) return;
  const message =
    'a storage, node or app lacks the feature "steering", so jobs and schedules cannot be paused or limited while ' +
    'they run; upgrade it, or use pauseQueue';
  throw new JobReactorError('UNSUPPORTED', message);
}

/** Tells every shard of every storage. Returns whether that changed anything. */
export async function sendControl(shards: ShardView[], command: ControlCommand): Promise<boolean> {
  checkSteerable(shards);
  await Promise.all(shards.map(({ source }) => source.command([asCommand(command)])));
  // The answers cannot tell, since a memory node may have heard from its app first.
  return controlsOf(shards).apply(command, latestTime(shards));
}

/** An app's backlog does not hear what is done to a shared storage, so it is believed only if there is no other. */
export function controlsOf(shards: ShardView[]): Controls {
  const stored = shards.filter(({ store }) => !store.held);
  return new Controls((stored.length > 0 ? stored : shards).flatMap(({ overview }) => overview.controls ?? []));
}

export function overridesOf(shards: ShardView[]): Override[] {
  const controls = controlsOf(shards).list(0);
  return controls.toSorted((a, b) => (controlKey(a) < controlKey(b) ? -1 : 1)).map(overrideOf);
}

function overrideOf({ kind, name, group, limits, since, until }: Control): Override {
  return {
    kind,
    name,
    group,
    concurrency: limits?.concurrency,
    rateLimit: limits?.rate && { max: limits.rate.max, per: limits.rate.per / SECOND },
    since: new Date(since),
    until: until === undefined ? undefined : new Date(until),
  };
}

/** Undefined for a resume if there is no such schedule. A schedule goes on at its first slot that has not passed. */
export async function scheduleCommand(
  shards: ShardView[],
  id: string,
  paused: boolean,
): Promise<JobCommand | undefined> {
  checkSteerable(shards);
  if (paused) return asCommand({ type: 'pauseSchedule', id, paused }) as JobCommand;
  const found = (await findById(shards, id)).find(({ job }) => isRecurring(job.spec) && !isFinal(job.status.state));
  if (!found) return undefined;
  const { now } = found.shard.overview;
  const next = nextSlot(found.job.spec, found.job.status.slot ?? now, now);
  return asCommand({ type: 'pauseSchedule', id, paused, next }) as JobCommand;
}
