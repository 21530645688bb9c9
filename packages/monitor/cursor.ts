// The cursors that a monitor gives its callers, to go on from where a page or a bulk action stopped.
import * as z from 'zod/mini';
import { invalid } from '../core/index.ts';

/** How far a scan of one shard has got. */
export type ScanPosition =
  | 'done'
  | {
      /** Storage's own cursor for the chunk being read. Absent for the first chunk. */
      cursor?: string;
      /** The last job taken from that chunk, if any. */
      afterId?: string;
    };

interface PagePosition {
  /** Which of the query's scans is under way. */
  scanIndex: number;
  /** By the shard's key. A shard that the scan has not begun is left out. */
  shards: Map<string, ScanPosition>;
}

/**
 * A page's cursor is base64url JSON: `[scanIndex, { [key]: [cursor, afterId] }]`, with null for a shard that is done.
 */
const textOrNull = z.nullable(z.string());
const packedPosition = z.tuple([z.int(), z.record(z.string(), z.nullable(z.tuple([textOrNull, textOrNull])))]);

const badCursor = (): Error => invalid('cursor', 'it is not one that an earlier call returned');

export function encodePageCursor({ scanIndex, shards }: PagePosition): string {
  const packedShards = Array.from(shards, ([key, position]) => [
    key,
    position === 'done' ? null : [position.cursor ?? null, position.afterId ?? null],
  ]);
  return Buffer.from(JSON.stringify([scanIndex, Object.fromEntries(packedShards)])).toString('base64url');
}

export function decodePageCursor(text: string): PagePosition {
  try {
    const [scanIndex, packedShards] = packedPosition.parse(JSON.parse(Buffer.from(text, 'base64url').toString()));
    const shards = new Map<string, ScanPosition>();
    for (const [key, packed] of Object.entries(packedShards)) {
      shards.set(key, packed ? { cursor: packed[0] ?? undefined, afterId: packed[1] ?? undefined } : 'done');
    }
    return { scanIndex, shards };
  } catch {
    throw badCursor();
  }
}

export interface BulkPosition {
  /** When the action began, on storage's clock. */
  beganAt: number;
  /** Absent before the first chunk. */
  pageCursor?: string;
}

export function encodeBulkCursor({ beganAt, pageCursor }: Required<BulkPosition>): string {
  return `${beganAt}.${pageCursor}`;
}

export function decodeBulkCursor(text: string): BulkPosition {
  const [, beganAt, pageCursor] = /^(\d+)\.(.+)$/.exec(text) ?? [];
  if (!pageCursor) throw badCursor();
  return { beganAt: Number(beganAt), pageCursor };
}
