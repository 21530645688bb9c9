// Which shard a job is stored in.
//
// Every id has a **pin**, a 16-bit number, and its shard is the pin modulo the number of shards. So jobs with one pin
// share a shard, however many shards there are. An id that ends in `~` and four hex digits states its pin; any other
// id's pin is its hash. That is how a job joins its flow, parent, key or group, and can still be found by its id alone.
import { show } from '../check/messages.ts';
import { JobReactorError } from '../errors.ts';
import { hash, newId } from './ids.ts';
import type { JobSpec, NewJob } from './record.ts';

function hashToPin(text: string): number {
  return hash(text) & 0xffff;
}

export function pinOf(id: string): number {
  const statesPin = id[id.length - 5] === '~' && /^[\da-f]{4}$/.test(id.slice(-4));
  return statesPin ? Number.parseInt(id.slice(-4), 16) : hashToPin(id);
}

export function shardOf(id: string, shards: number): number {
  return shards === 1 ? 0 : pinOf(id) % shards;
}

function newIdWithPin(pin: number): string {
  return `${newId()}~${pin.toString(16).padStart(4, '0')}`;
}

/** A new id that is in the same shard as `relative`, the id of a flow or a parent. */
export function newIdBeside(relative: string): string {
  return newIdWithPin(pinOf(relative));
}

/** A new id that puts the job in the shard of whatever it must be stored with. */
export function newIdFor({ flow, parent, key, group }: JobSpec): string {
  const relative = flow ?? parent;
  if (relative !== undefined) return newIdBeside(relative);
  const sharedName = key ?? group;
  return sharedName === undefined ? newId() : newIdWithPin(hashToPin(sharedName));
}

/** Throws if two things about the job each demand a shard of their own. */
export function checkShardable({ id, spec }: NewJob, shards: number): void {
  if (shards === 1) return;
  const demands: Array<{ by: string; pin: number }> = [];
  if (spec.flow !== undefined) demands.push({ by: 'a flow', pin: pinOf(spec.flow) });
  if (spec.parent !== undefined) demands.push({ by: 'a parent', pin: pinOf(spec.parent) });
  if (spec.ownId) demands.push({ by: 'id', pin: pinOf(id) });
  if (spec.key !== undefined) demands.push({ by: spec.debounce ? 'debounce' : 'unique', pin: hashToPin(spec.key) });
  if (spec.group !== undefined) demands.push({ by: 'group', pin: hashToPin(spec.group) });
  if (demands.every(({ pin }) => pin === pinOf(id))) return;

  const names = demands.map(({ by }) => by).join(' and ');
  const message = `job ${show(spec.name)} has ${names}, which each pick its shard; drop one, or use shards: 1`;
  throw new JobReactorError('UNSUPPORTED', message, { id });
}
