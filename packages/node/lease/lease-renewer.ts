// A handler that blocks the event loop stops the node from renewing its lease. This thread notices, and renews for it.
import { Worker } from 'node:worker_threads';
import { type Logger, messageOf, randomId } from '../../core/index.ts';
import type { Renewal } from '../../storage/index.ts';
import { type RenewerData, renewerThread } from './renewer-thread.ts';

const AT_RISK = 'a job that blocks the event loop may lose its lease';

export class LeaseRenewer {
  /** Resolves once the thread runs: with its port and word, if it listens. */
  readonly started: Promise<{ port: number; word: string } | undefined>;
  readonly #shared = new Float64Array(new SharedArrayBuffer(16));
  readonly #worker: Worker;
  #renewals = '[]';

  constructor(interval: number, host: string | undefined, log: Logger) {
    const word = randomId();
    const workerData: RenewerData = { shared: this.#shared, interval, host, word };
    // esbuild's keepNames puts calls to __name into the function.
    const source = `const __name = (fn) => fn; (${renewerThread.toString()})(require)`;
    this.#worker = new Worker(source, {
      eval: true,
      workerData,
      execArgv: [],
      env: {},
      resourceLimits: { maxYoungGenerationSizeMb: 1 },
    });
    this.started = new Promise((resolve) => {
      this.#worker.on('message', (news: number | string) => {
        if (typeof news === 'string') log.warn(`${AT_RISK}: ${news}`);
        else resolve(news ? { port: news, word } : undefined);
      });
      this.#worker.once('exit', () => resolve(undefined));
      this.#worker.on('error', (error) => log.error(`${AT_RISK}: ${messageOf(error)}`));
    });
  }

  beat(longestTimeout: number, renewals: Renewal[]): void {
    this.#shared[0] = Number(process.hrtime.bigint() / 1_000_000n);
    this.allow(longestTimeout);
    const places = JSON.stringify(
      renewals.map(({ host, port, fingerprint, greeting }) => [host, port, fingerprint, greeting.toString()]),
    );
    if (places !== this.#renewals) this.#worker.postMessage(renewals);
    this.#renewals = places;
  }

  /** Renewal stops once the event loop has been stuck for this long. */
  allow(timeout: number): void {
    this.#shared[1] = timeout;
  }

  async stop(): Promise<void> {
    await this.#worker.terminate();
  }
}
