// Between a supervisor and its members. Job code may use the channel too, so ours are marked by the field `jr`.
import { isRecord } from '../../core/index.ts';
import type { MetricsSource } from '../metrics/source.ts';

export type ToChild = { jr: 'stop' } | { jr: 'ask'; id: number; question: keyof MetricsSource };

export type ToSupervisor =
  /** It hears messages from now on. */
  | { jr: 'listening' }
  | { jr: 'answer'; id: number; value: unknown }
  | { jr: 'failed'; message: string; exitCode: number };

export function isMessage(value: unknown): boolean {
  return isRecord(value) && typeof value.jr === 'string';
}
