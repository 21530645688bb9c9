import type { Redis } from 'ioredis';

/** How many times a connection is looked at within the limit. */
const LOOKS = 20;
/** Bytes a millisecond that a link is taken to carry. The system's buffers hide how far a request has really got. */
const SLOW_LINK = 100;
/** Bytes that may take a while on a slow link. */
const LARGE = 32_768;

export class SilenceError extends Error {}

function bytesOwed({ commandQueue }: Redis): number {
  const args = commandQueue.toArray().flatMap(({ command }) => command.args);
  return args.reduce((sum: number, arg) => sum + (typeof arg === 'string' ? Buffer.byteLength(arg) : 0), 0);
}

/** For each connection, the command that was next to be answered when `isTransferring` last looked. */
const oldestCommands = new WeakMap<Redis, { command: unknown; since: number; bytesRead: number }>();

/** Whether the connection has been busy with one large request or reply since an earlier call, 100 ms ago or more. */
export function isTransferring(connection: Redis): boolean {
  const command = connection.commandQueue.peekFront();
  if (!command || connection.status !== 'ready') {
    oldestCommands.delete(connection);
    return false;
  }
  const { bytesRead } = connection.stream;
  const seen = oldestCommands.get(connection);
  if (seen?.command !== command) {
    oldestCommands.set(connection, { command, since: performance.now(), bytesRead });
    return false;
  }
  return performance.now() - seen.since >= 100 && (bytesRead > seen.bytesRead || bytesOwed(connection) >= LARGE);
}

/**
 * Breaks a connection that owes an answer and has sent nothing for `limit` ms, so that it is made afresh. It counts
 * looks, not time: ioredis's `socketTimeout` fires after a blocked event loop, before the waiting answer is read.
 * Until then, `overdue` is called at each look that finds the answer still owed.
 *
 * A large request gets time to travel too, and twice as much after each break, so that it passes any link in the end.
 */
export function watchForSilence(connections: () => Redis[], limit: number, overdue?: () => void): NodeJS.Timeout {
  const seen = new WeakMap<object, { bytesRead: number; looks: number; allowed: number }>();
  const breaks = new WeakMap<Redis, number>();
  const interval = limit / LOOKS;
  const look = (connection: Redis): void => {
    const { stream, commandQueue, status } = connection;
    if (!stream) return;
    if (commandQueue.length === 0) {
      seen.delete(stream);
      return;
    }
    const { bytesRead } = stream;
    const last = seen.get(stream);
    const wait = last?.bytesRead === bytesRead ? last : { bytesRead, looks: 0, allowed: LOOKS };
    seen.set(stream, wait);
    wait.looks++;
    if (wait.looks > 1) overdue?.();
    const earlier = breaks.get(connection) ?? 0;
    if (wait.looks === LOOKS) wait.allowed += Math.floor((2 ** earlier * bytesOwed(connection)) / SLOW_LINK / interval);
    if (wait.looks !== wait.allowed) return;
    if (status === 'ready') breaks.set(connection, wait.allowed > LOOKS ? Math.min(earlier + 1, 6) : 0);
    stream.destroy(new SilenceError(`no answer for ${(wait.looks * interval) / 1000} s`));
  };
  return setInterval(() => connections().forEach(look), interval).unref();
}
