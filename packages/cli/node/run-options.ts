import type { Logger } from '../../core/index.ts';
import type { Loaded } from '../settings.ts';

/** Besides those that are settings. */
export interface NodeFlags {
  config?: string;
  drain?: boolean;
  /** Its number, in a process that a supervisor started. */
  member?: number;
}

/** What `jr-node` was asked to do. */
export interface RunOptions extends Loaded {
  name: string;
  /** The name that it shares with the other processes of its supervisor. */
  alias?: string;
  log: Logger;
  drain: boolean;
  /** Aborted, with the reason in words, when it should stop. */
  stopping: AbortSignal;
}

/** Past `shutdownTimeout`, how long the last exchange with storage and the closing of links may take. */
export const CLOSE_GRACE_MS = 500;
/** Past `shutdownTimeout`, when a process that cannot end itself is killed. */
export const KILL_GRACE_MS = 1500;
