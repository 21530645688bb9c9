// One node in this process, from its start to its stop.
import { Worker as Thread } from 'node:worker_threads';
import { type Logger, within } from '../../core/index.ts';
import { JR, monitorOf, startWorker } from '../../job-reactor/index.ts';
import type { Node, NodeHealth } from '../../node/index.ts';
import type { Probe } from '../metrics/probe.ts';
import { aborted } from '../signals.ts';
import { CLOSING_MS, KILL_MS, type Plan } from './plan.ts';

/** One job's stray error must not end the others that the process is running. */
function surviveStrayErrors(log: Logger): void {
  const report = (message: string) => (err: unknown) => {
    try {
      log.error({ err }, message);
    } catch {
      log.error(message);
    }
  };
  process.on('unhandledRejection', report('unhandled rejection; the node goes on'));
  process.on('uncaughtException', report('uncaught exception; the node goes on'));
}

/** On a thread, because a handler that blocks the event loop also blocks its timers. */
function killAfter(ms: number): void {
  const source = `setTimeout(() => process.kill(process.pid, 'SIGKILL'), ${Math.min(ms, 2 ** 31 - 1)})`;
  new Thread(source, { eval: true, execArgv: [], env: {} }).on('error', () => {}).unref();
}

export class Worker {
  readonly #plan: Plan;
  readonly #log: Logger;
  #node: Node | undefined;

  constructor(plan: Plan) {
    this.#plan = plan;
    this.#log = plan.log.child({ node: plan.name });
  }

  /** Call it before `run`, so that the first jobs are counted. */
  async probe(): Promise<Probe> {
    const { probeNode } = await import('../metrics/node-probe.ts');
    const { name, config } = this.#plan;
    return probeNode({
      name,
      store: config.storage === 'memory' ? name : config.namespace,
      health: () => this.#health(),
      monitor: () => this.#node && monitorOf(this.#node),
    });
  }

  /** Resolves once the node has stopped or its time to stop is up. Rejects on what cannot be retried. */
  async run(): Promise<void> {
    const { stopping, config } = this.#plan;
    surviveStrayErrors(this.#log);
    const life = this.#live();
    await Promise.race([life, aborted(stopping)]);
    if (!stopping.aborted) return;

    this.#log.info({ reason: stopping.reason }, 'stopping; a second signal ends it at once');
    killAfter(config.shutdownTimeout + KILL_MS);
    if (await within(config.shutdownTimeout + CLOSING_MS, life)) return life;
    this.#log.warn('the shutdown timeout is up; jobs that were not handed back are recovered as after a crash');
  }

  async #live(): Promise<void> {
    const { settings, name, alias, stopping, drain } = this.#plan;
    try {
      this.#node = await startWorker({ ...settings, name }, { alias, signal: stopping });
    } catch (error) {
      if (stopping.aborted) return;
      throw error;
    }
    const node = this.#node;
    await Promise.race([aborted(stopping), node.stopped, ...(drain ? [node.drained()] : [])]);
    if (drain && node.health().ready && !stopping.aborted) this.#log.info('drained: no job that it can run is ready');
    await node.stop();
    const refusal = await node.stopped;
    await JR.stop();
    if (refusal) throw refusal;
  }

  #health(): NodeHealth {
    const { concurrency } = this.#plan.config;
    const problem = 'it is starting: loading its jobs, or waiting for its storage';
    return this.#node?.health() ?? { ready: false, problem, running: 0, concurrency };
  }
}
