// The figures of the stored format and the bounds of a script. `scripts.ts` gives each to Lua under the same name.
import { DAY } from '../../core/index.ts';
import {
  CLOSED_GRACE,
  HISTORY_LIFE,
  MAIL_LIFE,
  MAIL_PAGE,
  MAX_ATTEMPT_RECORDS,
  MAX_UNHEARD,
  MAX_UNREAD,
  MAX_UNREAD_BYTES,
  OUTAGE,
  PAGE_BYTES,
  UNACKED_LIFE,
  UNCONFIRMED_START,
  UNHEARD_LIFE,
} from '../rules.ts';

/** The version of the key layout in `lua/base/keys.lua`, and of the records in it. */
export const FORMAT = 2;
/** The digits of a stamp, which is the time in microseconds, made unique. There are 16 until the year 2255. */
export const STAMP = 16;
/** Jobs that one script may touch for each kind of work that it was not handed, such as timers that fell due. */
export const BUDGET = 500;
/** A job over this size says so in its lane entry, and counts against the bytes of a claim. */
export const LARGE_JOB_BYTES = 4096;
/** Args over this size get a key of their own, so that they need not pass through Lua, which hashes every byte. */
export const UPLOAD_BYTES = 16_384;

export const LUA_CONSTANTS = {
  FORMAT,
  STAMP,
  BUDGET,
  LARGE_JOB_BYTES,
  PAGE_BYTES,
  /** With jobs that are not large, this many make about `PAGE_BYTES`. */
  MAX_CLAIM: 1000,
  /** Entries in each table that the code keeps between calls. */
  MAX_CACHED: 2000,
  MAIL_PAGE,
  MAX_ATTEMPT_RECORDS,
  CLOSED_GRACE,
  OUTAGE,
  UNCONFIRMED_START,
  HISTORY_LIFE,
  MAX_UNHEARD,
  UNHEARD_LIFE,
  UNACKED_LIFE,
  MAX_UNREAD,
  MAX_UNREAD_BYTES,
  // As text, since these go to Redis as they are, and it would print a number anew each time.
  MAIL_LIFE: String(MAIL_LIFE),
  SENDER_LIFE: String(DAY),
};

/** What a shard's `meta` key says that never changes within a format. */
export interface Meta {
  format: number;
  shards: number;
  identity: string;
  /** A monitor wrote it. The first node or app settles the number of shards and the identity. */
  provisional?: true;
}

/** What every key of a shard starts with. */
export const prefixOf = (namespace: string, shard: number): string => `{${namespace}:${shard}}:`;

/** The `KEYS` of every script. */
export const keysOf = (prefix: string): string[] => [`${prefix}meta`, `${prefix}probe`];
