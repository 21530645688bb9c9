// The IPC messages between a supervisor and its children. Job code may use the channel too, so ours have a field `jr`.
import { isRecord } from '../../core/index.ts';
import type { MetricsSource } from '../metrics/source.ts';

export type ToChild = { jr: 'stop' } | { jr: 'ask'; id: number; question: keyof MetricsSource };

export type ToSupervisor =
  /** The child has its message handler in place. Anything sent to it earlier could be lost. */
  | { jr: 'listening' }
  /** Under `--watch`: files that a node has loaded. */
  | { jr: 'loaded'; files: string[] }
  | { jr: 'answer'; id: number; value: unknown }
  | { jr: 'failed'; message: string; exitCode: number };

/** Resolves once the message has left, or at once if the parent process has gone. */
export function sendToParent(message: ToSupervisor): Promise<unknown> {
  return new Promise((sent) => (process.connected ? process.send!(message, sent) : sent(undefined)));
}

/** Calls back when the parent process disconnects, or now if it has. */
export function onParentGone(callback: () => void): void {
  process.on('disconnect', callback);
  if (!process.connected) callback();
}

export function isMessage(value: unknown): boolean {
  return isRecord(value) && typeof value.jr === 'string';
}
