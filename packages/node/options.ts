import type { Clock, Config, Events, Logger, NewJob } from '../core/index.ts';
import type { LinkManager } from '../wire/index.ts';
import type { DefinitionSet } from './definitions/definition-set.ts';
import type { NodeHooks } from './definitions/node-hooks.ts';
import type { ChildOptions, NodeEvents, PerformMiddleware, Receipt } from './types.ts';

/** What `Node.start` takes. The user's settings are in `config`; the rest comes from the node's `JobReactor`. */
export interface NodeOptions {
  config: Config;
  clock: Clock;
  log: Logger;
  events: Events<NodeEvents>;
  definitions: DefinitionSet;
  /** Its start hooks have run. */
  hooks: NodeHooks;
  middleware: PerformMiddleware[];
  /** Turns the arguments of a `ctx.enqueue` into a job, through any enqueue middleware, and gives it to `store`. */
  enqueue(
    name: string,
    args: unknown,
    options: ChildOptions,
    config: Config,
    store: (job: NewJob) => Promise<Receipt>,
  ): Promise<Receipt>;
  /** The job directory that was loaded, which worker threads load too. */
  directory: string | undefined;
  /** A second name that jobs may be sent to, which the processes of one `jr-node` share. */
  alias?: string;
  /** True for `jr-node`, whose process ends when the node does. */
  ownsProcess?: boolean;
  /** Called before the node dials its distributors, so that one in this process can be linked to it first. */
  linkManagerReady?(linkManager: LinkManager): void;
  /** Aborts the start, if storage has not answered yet. */
  signal: AbortSignal;
  /** For the test kit: the node opens no socket, starts no thread and has no heartbeat. */
  sealed?: boolean;
}
