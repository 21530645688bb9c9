// The replies of `exchange.lua`.
import type { BatchReceipt, Reply } from '../contract.ts';
import { parseClaimed, parseFailure, parseNotice, type Text } from './codec/records.ts';

export type Result = [replyJson: string, entries: string, records: Text[], statuses: Text[], notices: string[]];

export interface ReplyJson extends Reply {
  node?: string;
  intakeReceipt?: BatchReceipt;
  unheard?: string[];
  again?: true;
  changed?: string[];
  restage?: true;
}

export const NONE: never[] = [];

/** Fills in what the reply's JSON leaves out. */
export function completeReply(reply: ReplyJson, [, entries, records, statuses, notices]: Result): void {
  reply.receipts ??= NONE;
  reply.answers ??= NONE;
  reply.revoked ??= NONE;
  reply.more ??= false;
  reply.claimed = parseClaimed({ entries, records, statuses, startedAt: reply.now, node: reply.node });
  reply.notices = notices.map(parseNotice);
  if (reply.unheard) reply.failures = reply.unheard.map(parseFailure);
}

/** The replies to two scripts, as if one exchange had done the work of both. */
export function mergeReplies(first: Reply, second: Reply): Reply {
  // Jobs may have been taken back between the two scripts.
  const stillClaimed = second.standing === 'lost' ? [] : first.claimed.filter(({ id }) => !second.revoked.includes(id));
  const wakeAt = Math.min(first.wakeAt ?? Infinity, second.wakeAt ?? Infinity);
  return {
    ...second,
    ...first,
    receipts: [...first.receipts, ...second.receipts],
    answers: [...first.answers, ...second.answers],
    claimed: [...stillClaimed, ...second.claimed],
    revoked: [...first.revoked, ...second.revoked],
    messaged: [...(first.messaged ?? []), ...(second.messaged ?? [])],
    notices: [...first.notices, ...second.notices],
    failures: [...(first.failures ?? []), ...(second.failures ?? [])],
    standing:
      second.standing === 'lost' && first.standing !== 'forgotten' ? 'lost' : (first.standing ?? second.standing),
    more: first.more || second.more,
    wakeAt: wakeAt < Infinity ? wakeAt : undefined,
  };
}
