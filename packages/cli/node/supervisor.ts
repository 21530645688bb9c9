// `--processes`: keeps that many nodes running, each in a process of its own.
import { setTimeout as sleep } from 'node:timers/promises';
import { formatDuration, invalid, MINUTE, SECOND, systemClock } from '../../core/index.ts';
import type { MetricsSource } from '../metrics/source.ts';
import { CliError } from '../program.ts';
import { whenAborted } from '../signals.ts';
import { Child, type SupervisedNode } from './child.ts';
import { KILL_GRACE_MS, type RunOptions } from './run-options.ts';

const FIRST_RESTART_DELAY = 250;
const MAX_RESTART_DELAY = 30 * SECOND;
/** A process that lived this long was not in a crash loop, so its delay starts over. */
const STABLE_UPTIME = MINUTE;

export class Supervisor {
  readonly #options: RunOptions;
  readonly #nodes: SupervisedNode[];
  /** Aborted by a signal, or when a node cannot start. */
  readonly #shutdown = new AbortController();
  #failure: CliError | undefined;

  constructor(options: RunOptions, processes: number) {
    const port = options.config.listen?.port ?? 0;
    if (port + processes - 1 > 65_535) throw invalid('listen', `${processes} ports from ${port} on go past 65535`);
    this.#options = options;
    this.#nodes = Array.from({ length: processes }, (_, index) => {
      return { number: index + 1, name: `${options.name}.${index + 1}`, restarts: 0 };
    });
  }

  /** Imported on demand, so that prom-client loads only with `--metrics-port`. */
  async metricsSource(): Promise<MetricsSource> {
    const { supervisorMetrics } = await import('../metrics/supervisor-source.ts');
    return supervisorMetrics(this.#nodes);
  }

  /** Resolves once every node has stopped or drained. Rejects if one could not start, or had to be killed. */
  async run(): Promise<void> {
    const { name, log, stopping } = this.#options;
    // A second signal ends this process at once, and must not leave its children running.
    process.on('exit', () => this.#nodes.forEach(({ child }) => child?.kill()));
    void whenAborted(stopping).then(() => this.#shutDown());
    if (stopping.aborted) return;
    log.info({ node: name, processes: this.#nodes.length }, 'supervisor started');
    await Promise.all(this.#nodes.map((supervised) => this.#keepRunning(supervised)));
    if (this.#failure) throw this.#failure;
    log.info({ node: name }, 'supervisor stopped');
  }

  async #keepRunning(supervised: SupervisedNode): Promise<void> {
    const { name, log, drain } = this.#options;
    const shutdown = this.#shutdown.signal;
    for (let delay = FIRST_RESTART_DELAY; !shutdown.aborted; delay = Math.min(delay * 2, MAX_RESTART_DELAY)) {
      const startedAt = performance.now();
      supervised.child = new Child(name, supervised.number);
      const { code, signal, failure } = await supervised.child.exited;
      supervised.child = undefined;

      // An error is fatal only on the first start. After a restart it may be temporary: the node's name is not yet
      // released, or a deploy is half copied.
      if (failure && supervised.restarts === 0) return this.#shutDown(failure);
      if (shutdown.aborted && signal === 'SIGKILL')
        return this.#shutDown(new CliError(`${supervised.name} had to be killed`));
      if (shutdown.aborted || (drain && code === 0)) return;

      if (performance.now() - startedAt > STABLE_UPTIME) delay = FIRST_RESTART_DELAY;
      const cause = failure?.message ?? signal ?? `exit code ${code}`;
      log.warn(
        { node: supervised.name, cause, delayMs: delay },
        `process ended; restarting in ${formatDuration(delay)}`,
      );
      await sleep(delay, undefined, { signal: shutdown }).catch(() => {});
      supervised.restarts++;
    }
  }

  #shutDown(failure?: CliError): void {
    this.#failure ??= failure;
    if (this.#shutdown.signal.aborted) return;
    this.#shutdown.abort();
    for (const { child } of this.#nodes) child?.stop();
    // A child whose event loop is blocked never reads the request to stop.
    systemClock.after(this.#options.config.shutdownTimeout + KILL_GRACE_MS, () => {
      for (const { child } of this.#nodes) child?.kill();
    });
  }
}
