import type { Reply } from '../contract.ts';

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
