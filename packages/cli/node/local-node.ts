// Runs one node in this process, from its start until a signal or `--drain` stops it.
import { Worker } from 'node:worker_threads';
import { type Logger, within, withoutCredentials } from '../../core/index.ts';
import { JR, monitorOf, startWorker } from '../../job-reactor/index.ts';
import type { Node, NodeHealth } from '../../node/index.ts';
import type { MetricsSource } from '../metrics/source.ts';
import { whenAborted } from '../signals.ts';
import { CLOSE_GRACE_MS, KILL_GRACE_MS, type RunOptions } from './run-options.ts';

/** One job's stray error must not end the others that the process is running. */
function surviveStrayErrors(log: Logger): void {
  const report = (message: string) => (err: unknown) => {
    try {
      log.error({ err: withoutCredentials(err) }, message);
    } catch {
      log.error(message);
    }
  };
  process.on('unhandledRejection', report('unhandled rejection; the node goes on'));
  process.on('uncaughtException', report('uncaught exception; the node goes on'));
}

/** Kills this process later. The timer is on a thread, because a job that blocks the event loop blocks its timers. */
function killAfter(ms: number): void {
  const source = `setTimeout(() => process.kill(process.pid, 'SIGKILL'), ${Math.min(ms, 2 ** 31 - 1)})`;
  new Worker(source, { eval: true, execArgv: [], env: {} }).on('error', () => {}).unref();
}

export class LocalNode {
  readonly #options: RunOptions;
  readonly #log: Logger;
  #node: Node | undefined;

  constructor(options: RunOptions) {
    this.#options = options;
    this.#log = options.log.child({ node: options.name });
  }

  /** Call it before `run`, so that the first jobs are counted. */
  async metricsSource(): Promise<MetricsSource> {
    const { nodeMetrics } = await import('../metrics/node-source.ts');
    const { name, config } = this.#options;
    return nodeMetrics({
      name,
      store: config.storage === 'memory' ? name : config.namespace,
      queues: config.queues,
      health: () => this.#health(),
      monitor: () => this.#node && monitorOf(this.#node),
    });
  }

  /** Resolves once the node has stopped or its time to stop is up. Rejects on what cannot be retried. */
  async run(): Promise<void> {
    const { stopping, config } = this.#options;
    surviveStrayErrors(this.#log);
    const lifecycle = this.#startAndStop();
    await Promise.race([lifecycle, whenAborted(stopping)]);
    if (!stopping.aborted) return;

    this.#log.info({ reason: stopping.reason }, 'stopping; a second signal ends it at once');
    killAfter(config.shutdownTimeout + KILL_GRACE_MS);
    if (await within(config.shutdownTimeout + CLOSE_GRACE_MS, lifecycle)) return lifecycle;
    this.#log.warn('the shutdown timeout is up; jobs that were not handed back are recovered as after a crash');
  }

  async #startAndStop(): Promise<void> {
    const { settings, name, alias, stopping, drain } = this.#options;
    try {
      this.#node = await startWorker({ ...settings, name }, { alias, signal: stopping });
    } catch (error) {
      if (stopping.aborted) return;
      throw error;
    }
    const node = this.#node;
    await Promise.race([whenAborted(stopping), node.stopped, ...(drain ? [node.drained()] : [])]);
    if (drain && node.health().ready && !stopping.aborted) this.#log.info('drained: no job that it can run is ready');
    await node.stop();
    const fatalError = await node.stopped;
    await JR.stop();
    if (fatalError) throw fatalError;
  }

  #health(): NodeHealth {
    const { concurrency } = this.#options.config;
    const problem = 'it is starting: loading its jobs, or waiting for its storage';
    return this.#node?.health() ?? { ready: false, problem, running: 0, concurrency };
  }
}
