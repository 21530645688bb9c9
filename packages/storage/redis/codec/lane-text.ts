// The text of kinds, lane ids and lane entries, exactly as `lua/queue/entries.lua` describes and writes it.
import type { JobSpec } from '../../../core/index.ts';
import { LARGE_JOB_BYTES } from '../layout.ts';

/** Where a ready job waits, and what it is counted as. */
export type Place = [lane: string, quotedName: string, kind: string];

interface Kind {
  text: string;
  quotedName: string;
  /** By priority for a shared lane, else by the lane's id. */
  places: Map<number | string, Place>;
}

const MAX_CACHED = 10_000;
/** By name, then by queue. */
const kinds = new Map<string, Map<string, Kind>>();
let cached = 0;

/** JSON as Redis's cjson writes it, which escapes two characters more. */
export function luaJson(value: unknown): string {
  return JSON.stringify(value).replaceAll('/', '\\/').replaceAll('\x7F', '\\u007f');
}

function noteCached(): void {
  if (++cached < MAX_CACHED) return;
  kinds.clear();
  cached = 0;
}

export function kindOf({ name, queue }: JobSpec): Kind {
  const known = kinds.get(name)?.get(queue);
  if (known) return known;
  noteCached();
  const kind: Kind = { text: luaJson([queue, name]), quotedName: luaJson(name), places: new Map() };
  kinds.set(name, (kinds.get(name) ?? new Map<string, Kind>()).set(queue, kind));
  return kind;
}

function namedLaneOf({ queue, name, node, strictNode, notNode, group, priority }: JobSpec): string {
  const route = [queue, name, node ?? false, strictNode ?? false, notNode ?? false, group !== undefined];
  return `${luaJson(route)}\t${priority}\t${group ?? ''}`;
}

/** The same object for the same place, while it is cached. */
export function placeOf(spec: JobSpec): Place {
  const { text, quotedName, places } = kindOf(spec);
  const isShared = (spec.group ?? spec.node ?? spec.notNode) === undefined && !spec.strictNode;
  const key = isShared ? spec.priority : namedLaneOf(spec);
  const known = places.get(key);
  if (known) return known;
  noteCached();
  const place: Place = [typeof key === 'string' ? key : `*${luaJson(spec.queue)}\t${key}\t`, quotedName, text];
  places.set(key, place);
  return place;
}

/** The size that a job's lane entry states, if it is large. */
export const statedBytes = (bytes: number): string | undefined => (bytes > LARGE_JOB_BYTES ? String(bytes) : undefined);

/** All of a lane entry but its stamp, for a job that has no key to give up as it starts. */
export function entryTail(quotedName: string, id: string, bytes: number): string {
  const stated = statedBytes(bytes);
  return stated === undefined ? `${quotedName}\t${id}` : `${quotedName}\t${id}\t${stated}\t\t`;
}
