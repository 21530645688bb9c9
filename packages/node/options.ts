import type { Clock, Config, Events, Logger, NewJob } from '../core/index.ts';
import type { Switchboard } from '../wire/index.ts';
import type { ChildOptions, NodeEvents, PerformMiddleware, Receipt } from './types.ts';

export interface NodeOptions {
  config: Config;
  clock: Clock;
  log: Logger;
  events: Events<NodeEvents>;
  middleware: PerformMiddleware[];
  /** Turns a `ctx.enqueue` into a job, through any middleware, and has `store` store it. */
  enqueue(
    name: string,
    args: unknown,
    options: ChildOptions,
    config: Config,
    store: (job: NewJob) => Promise<Receipt>,
  ): Promise<Receipt>;
  /** The job directory that was loaded. */
  directory: string | undefined;
  alias?: string;
  /** It is a `jr-node`, whose process ends with it. */
  ownsProcess?: boolean;
  /** Called before it dials, so that a distributor in this process can be joined to it first. */
  switchboardReady?(switchboard: Switchboard): void;
  /** Gives up on a storage that does not answer. */
  signal: AbortSignal;
  /** For the test kit: no socket and no thread. */
  sealed?: boolean;
}
