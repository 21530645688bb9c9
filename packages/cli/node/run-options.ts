// What `jr-node` hands to a `LocalNode` or a `Supervisor`, and the shutdown deadlines that the two share.
import type { Logger } from '../../core/index.ts';
import type { Loaded } from '../settings.ts';

/** The flags of `jr-node` that are not settings. */
export interface NodeFlags {
  config?: string;
  drain?: boolean;
  import?: string[];
  watch?: boolean;
  /** A hidden flag. `--watch` starts its child with it. */
  watched?: boolean;
  /** A hidden flag. A supervisor starts each child with it, and it holds the child's number, from 1. */
  member?: number;
}

export interface RunOptions extends Loaded {
  name: string;
  /** The supervisor's name, which a job may use to ask for any of the supervisor's nodes. */
  alias?: string;
  log: Logger;
  drain: boolean;
  /** Aborted when the node should stop. Its reason is text for the log. */
  stopping: AbortSignal;
}

/** Past `shutdownTimeout`, how long the last exchange with storage and the closing of links may take. */
export const CLOSE_GRACE_MS = 500;
/** Past `shutdownTimeout`, when a process that cannot end itself is killed. */
export const KILL_GRACE_MS = 1500;
