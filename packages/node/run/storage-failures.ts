// Makes heard the failures that no attempt ended in, such as an expiry or a crash. Storage hands each to one node that
// defines the job, and this class gives it the log line, the event and the `failure` hook. History has it already.
import {
  Condition,
  decodeError,
  inCleanContext,
  JobReactorError,
  loggable,
  SECOND,
  type StorageFailure,
  within,
} from '../../core/index.ts';
import type { DefinitionSet } from '../definitions/definition-set.ts';
import type { ShardBuffer } from '../exchange/shard-buffer.ts';
import { errbackArgsOf } from './failure.ts';
import { callHook } from './hooks.ts';
import { Run, type RunListener, type RunServices } from './run.ts';

const HOOK_TIME = 30 * SECOND;
const MAX_WAITING_HOOKS = 100_000;
/** These runs only host a hook's `ctx`. They have no slot, and nothing to report. */
const NO_SLOT: RunListener = { deadlineSet() {}, ended() {} };

export class StorageFailures {
  readonly #services: RunServices;
  readonly #definitions: DefinitionSet;
  readonly #waitingHooks = new Set<{ run: Run; error: Error }>();
  readonly #changed = new Condition();
  /** For each hook that runs, a function that stops the wait for it. */
  readonly #runningHooks = new Set<() => void>();

  constructor(services: RunServices, definitions: DefinitionSet) {
    this.#services = services;
    this.#definitions = definitions;
  }

  /** No hook is running or waiting. */
  get idle(): boolean {
    return this.#runningHooks.size === 0;
  }

  untilIdle(): Promise<void> {
    return this.#changed.until(() => this.idle);
  }

  announce(buffer: ShardBuffer, failures: StorageFailure[]): void {
    for (const failure of failures) inCleanContext(() => this.#announceOne(buffer, failure));
    this.#startHooks();
  }

  close(): void {
    const left = this.#waitingHooks.size;
    if (left > 0) this.#services.log.warn(`the node stopped before the failure hooks of ${left} jobs had run`);
    this.#waitingHooks.clear();
    for (const stopWaiting of this.#runningHooks) stopWaiting();
  }

  #announceOne(buffer: ShardBuffer, { id, spec, args, enqueuedAt, failures, error: text }: StorageFailure): void {
    const job = { id, spec, args, enqueuedAt, readyAt: enqueuedAt, status: { state: 'failed', failures } as const };
    const run = new Run(job, this.#definitions.get(spec.name), buffer, this.#services, NO_SLOT);
    const error = decodeError(text);
    run.ctx.log.error(loggable(error), 'job failed');
    this.#services.events.emit('job:failed', { ...run.event, waitMs: 0, runMs: 0, error });
    if (!run.definition?.hooks?.failure) return;
    if (this.#waitingHooks.size < MAX_WAITING_HOOKS) this.#waitingHooks.add({ run, error });
    else run.ctx.log.error(`its failure hook is skipped, since ${MAX_WAITING_HOOKS} others are waiting`);
  }

  #startHooks(): void {
    for (const hook of this.#waitingHooks) {
      if (this.#runningHooks.size >= this.#services.config.concurrency) return;
      this.#waitingHooks.delete(hook);
      void inCleanContext(() => this.#runHook(hook.run, hook.error));
    }
  }

  async #runHook(run: Run, error: Error): Promise<void> {
    let stopWaiting!: () => void;
    const over = new Promise<void>((resolve) => {
      stopWaiting = resolve;
    });
    this.#runningHooks.add(stopWaiting);
    run.start();
    void errbackArgsOf(run, error)
      .then((args) => callHook(run, 'failure', args, error))
      .then(stopWaiting);
    if (!(await within(HOOK_TIME, over))) {
      const timeout = new JobReactorError('JOB_TIMEOUT', `the failure hook took over ${HOOK_TIME / SECOND} s`);
      run.ctx.log.error(timeout.message);
      run.abort(timeout);
    }
    run.end(undefined);
    this.#runningHooks.delete(stopWaiting);
    this.#startHooks();
    this.#changed.changed();
  }
}
