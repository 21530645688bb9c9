// A handler that blocks the event loop keeps the node from renewing its lease. This class runs a small thread
// (`renewer-thread.ts`) that notices, and renews the lease instead, for as long as a running job may take. It also
// renews while the node's exchanges wait behind a large value on a slow link.
import { Worker } from 'node:worker_threads';
import { type Logger, messageOf, randomId } from '../../core/index.ts';
import type { Renewal } from '../../storage/index.ts';
import type { Hello } from '../../wire/index.ts';
import { type RenewerData, type RenewerMessage, renewerThread } from './renewer-thread.ts';

const AT_RISK = 'a job that blocks the event loop may lose its lease';
/** The variables that say whom TLS trusts. The thread gets no others, since `NODE_OPTIONS` may load the app's code. */
const TLS_VARIABLES = /^(NODE_EXTRA_CA_CERTS|NODE_USE_SYSTEM_CA|NODE_TLS_|SSL_CERT_)/;

export interface LeaseRenewerOptions {
  interval: number;
  /** Where the thread listens, to tell those whom it cannot dial whether the node is blocked. */
  statusHost: string | undefined;
  log: Logger;
  renewals: () => Renewal[];
  longestTimeout: () => number;
}

export class LeaseRenewer {
  readonly #options: LeaseRenewerOptions;
  readonly #lastSeenAt = sharedNumber();
  readonly #longestTimeout = sharedNumber();
  readonly #isHeldUp = sharedNumber();
  #worker: Worker | undefined;
  #timer: NodeJS.Timeout | undefined;
  #statusPort: Hello['keeper'];
  /** Identifies the renewals that the thread has, so that they are sent to it only when they change. */
  #renewalsKey = '[]';
  #stopped = false;

  constructor(options: LeaseRenewerOptions) {
    this.#options = options;
  }

  /** The port that the thread listens on, if it does, and the word that it answers with while the node is blocked. */
  get statusPort(): Hello['keeper'] {
    return this.#statusPort;
  }

  /** Resolves once the thread runs. A thread that fails is logged, and the node goes on without it. */
  async start(): Promise<void> {
    const { interval, statusHost } = this.#options;
    const word = randomId();
    const port = await this.#startThread({
      lastSeenAt: this.#lastSeenAt,
      longestTimeout: this.#longestTimeout,
      isHeldUp: this.#isHeldUp,
      interval,
      statusHost,
      word,
    });
    if (this.#stopped) return;
    if (port !== undefined) this.#statusPort = { port, word };
    this.refresh();
    this.#timer = setInterval(() => this.refresh(), interval);
  }

  /** Shows the thread that the event loop is turning, and brings what it would renew, and for how long, up to date. */
  refresh(): void {
    if (!this.#worker) return;
    this.#lastSeenAt[0] = Number(process.hrtime.bigint() / 1_000_000n);
    this.setLongestTimeout(this.#options.longestTimeout());
    const renewals = this.#options.renewals();
    this.#isHeldUp[0] = Number(renewals.some(({ isHeldUp }) => isHeldUp));
    const key = JSON.stringify(
      renewals.map(({ host, port, fingerprint, greeting }) => [host, port, fingerprint, greeting.toString()]),
    );
    // A function cannot cross to a thread.
    if (key !== this.#renewalsKey) this.#worker.postMessage(renewals.map((each) => ({ ...each, refresh: undefined })));
    this.#renewalsKey = key;
  }

  /** The thread lets the lease lapse once the event loop has been blocked for this long. */
  setLongestTimeout(timeout: number): void {
    this.#longestTimeout[0] = timeout;
  }

  async stop(): Promise<void> {
    this.#stopped = true;
    clearInterval(this.#timer);
    await this.#worker?.terminate();
  }

  /** The thread has lost a connection, and dials again once it is sent the renewals. */
  async #sendWithNewCredentials(): Promise<void> {
    // The shards of one storage share their credentials.
    await this.#options
      .renewals()[0]
      ?.refresh?.()
      .catch(() => {});
    this.#renewalsKey = '';
    if (!this.#stopped) this.refresh();
  }

  /** Resolves with the port that the thread listens on, if it does. */
  #startThread(workerData: RenewerData): Promise<number | undefined> {
    const { log } = this.#options;
    // A bundle made with esbuild's `keepNames` has calls to `__name` inside the function.
    const source = `const __name = (fn) => fn; (${renewerThread.toString()})(require)`;
    const resourceLimits = { maxYoungGenerationSizeMb: 1 };
    const env = Object.fromEntries(Object.entries(process.env).filter(([name]) => TLS_VARIABLES.test(name)));
    const worker = new Worker(source, { eval: true, workerData, execArgv: [], env, resourceLimits });
    this.#worker = worker;
    return new Promise((resolve) => {
      worker.on('message', (message: RenewerMessage) => {
        if (message.type === 'started') resolve(message.port);
        else if (message.type === 'redial') void this.#sendWithNewCredentials();
        else log.warn(`${AT_RISK}: ${message.problem}`);
      });
      worker.once('exit', () => resolve(undefined));
      worker.on('error', (error) => log.error(`${AT_RISK}: ${messageOf(error)}`));
    });
  }
}

/** One number that both threads see. */
function sharedNumber(): Float64Array {
  return new Float64Array(new SharedArrayBuffer(Float64Array.BYTES_PER_ELEMENT));
}
