import type { Redis } from 'ioredis';

/** How many times a connection is looked at within the limit. */
const LOOKS = 20;

/**
 * Breaks a connection that owes an answer and has sent nothing for `limit` ms, so that it is made afresh. It counts
 * looks, not time: ioredis's `socketTimeout` fires after a blocked event loop, before the waiting answer is read.
 * Until then, `overdue` is called at each look that finds the answer still owed.
 */
export function watchForSilence(connections: () => Redis[], limit: number, overdue?: () => void): NodeJS.Timeout {
  const seen = new WeakMap<object, { bytesRead: number; looks: number }>();
  const look = ({ stream, commandQueue }: Redis): void => {
    if (!stream) return;
    if (commandQueue.length === 0) {
      seen.delete(stream);
      return;
    }
    const { bytesRead } = stream;
    const last = seen.get(stream);
    const looks = last?.bytesRead === bytesRead ? last.looks + 1 : 1;
    seen.set(stream, { bytesRead, looks });
    if (looks > 1) overdue?.();
    if (looks === LOOKS) stream.destroy(new Error(`no answer for ${limit / 1000} s`));
  };
  return setInterval(() => connections().forEach(look), limit / LOOKS).unref();
}
