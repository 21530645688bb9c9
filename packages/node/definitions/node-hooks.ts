// `onNodeStart` and `onNodeStop`: the hooks of this process, and one run of them for a node or a `defer` thread.
import { check, loggable, type Logger } from '../../core/index.ts';
import { recordCallSite } from './call-site.ts';

interface NodeHook {
  when: 'start' | 'stop';
  run: () => unknown;
}

// A global for the same reason as the registry: a job file may load another copy of this package than its node did.
const KEY = Symbol.for('job-reactor.node-hooks.1');
const globals = globalThis as { [KEY]?: NodeHook[] };
globals[KEY] ??= [];
/** Both kinds, in the order in which they were added. */
const hooks = globals[KEY];

function addHook(when: NodeHook['when'], hook: unknown, path: string): void {
  hooks.push({ when, run: check.callable<NodeHook['run']>()(hook, path) });
  // So that the loader does not run a file again which the app has imported, and which has hooks but no job.
  recordCallSite();
}

/**
 * Adds a hook that each node of this process awaits before it takes a job, as does each of its `defer` threads. Hooks
 * run in order, and one that throws fails the start. A node that is running already does not call it.
 */
export function onNodeStart(hook: () => unknown): void {
  addHook('start', hook, 'onNodeStart');
}

/**
 * Adds a hook that each node of this process awaits after its last job, within `shutdownTimeout`, as does each of its
 * `defer` threads. Hooks run in reverse order. One that throws is logged, and the rest still run.
 */
export function onNodeStop(hook: () => unknown): void {
  addHook('stop', hook, 'onNodeStop');
}

export function hasStopHooks(): boolean {
  return hooks.some(({ when }) => when === 'stop');
}

/** The hooks as one node or thread runs them: each at most once. */
export class NodeHooks {
  readonly #log: Logger;
  /** How many hooks `start` has got past. Infinity once it has got past all, so that later stop hooks count too. */
  #passed = 0;
  #stopping: Promise<void> | undefined;

  constructor(log: Logger) {
    this.#log = log;
  }

  /** Rejects with what a hook threw. Once `signal` has aborted, it begins no further hook. */
  async start(signal?: AbortSignal): Promise<void> {
    for (const { when, run } of hooks) {
      if (when === 'start' && signal?.aborted) return;
      if (when === 'start') await run();
      this.#passed++;
    }
    this.#passed = Infinity;
  }

  /** After a start that ended early, it runs only the stop hooks that were added before the point where it ended. */
  stop(): Promise<void> {
    this.#stopping ??= this.#stop();
    return this.#stopping;
  }

  async #stop(): Promise<void> {
    for (const { when, run } of hooks.slice(0, this.#passed).toReversed()) {
      try {
        if (when === 'stop') await run();
      } catch (error) {
        this.#log.error(loggable(error), 'an onNodeStop hook threw');
      }
    }
  }
}
