// The IPC messages between a supervisor and its children. Job code may use the channel too, so ours have a field `jr`.
import { isRecord } from '../../core/index.ts';
import type { MetricsSource } from '../metrics/source.ts';

export type ToChild = { jr: 'stop' } | { jr: 'ask'; id: number; question: keyof MetricsSource };

export type ToSupervisor =
  /** The child has its message handler in place. Anything sent to it earlier could be lost. */
  | { jr: 'listening' }
  | { jr: 'answer'; id: number; value: unknown }
  | { jr: 'failed'; message: string; exitCode: number };

export function isMessage(value: unknown): boolean {
  return isRecord(value) && typeof value.jr === 'string';
}
