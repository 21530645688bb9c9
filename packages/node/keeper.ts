// A handler that blocks the event loop stops the node from renewing its lease. This thread notices, and renews for it.
import { Worker } from 'node:worker_threads';
import { type Logger, messageOf, randomId } from '../core/index.ts';
import type { Renewal } from '../storage/index.ts';

interface KeeperData {
  /** When the main thread last beat, and the longest timeout among its running jobs. */
  shared: Float64Array;
  interval: number;
  /** Where to answer distributors that cannot be dialled, because it is they who dial. */
  host: string | undefined;
  word: string;
}

/** It is sent to the thread as text, so that it survives bundling. It can use nothing from outside itself. */
function keeperThread(load: NodeJS.Require): void {
  const net = load('node:net') as typeof import('node:net');
  const { parentPort, workerData } = load('node:worker_threads') as typeof import('node:worker_threads');
  const { shared, interval, host, word } = workerData as KeeperData;
  const sockets = new Map<Renewal, import('node:net').Socket>();
  let renewals: Renewal[] = [];

  const isBusy = (): boolean => {
    const stuckFor = Number(process.hrtime.bigint() / 1_000_000n) - shared[0]!;
    return stuckFor > 1.25 * interval && stuckFor <= shared[1]! + interval;
  };

  const dial = (renewal: Renewal): import('node:net').Socket => {
    const target = renewal.port === 0 ? { path: renewal.host } : { host: renewal.host, port: renewal.port };
    const socket = renewal.tls
      ? (load('node:tls') as typeof import('node:tls')).connect({ ...renewal.tls, ...target })
      : net.connect(target);
    socket.on('error', () => {}).on('close', () => sockets.get(renewal) === socket && sockets.delete(renewal));
    socket.resume().write(renewal.greeting);
    sockets.set(renewal, socket);
    return socket;
  };

  setInterval(() => {
    if (isBusy()) for (const renewal of renewals) (sockets.get(renewal) ?? dial(renewal)).write(renewal.beat);
    else for (const socket of sockets.values()) socket.destroy();
  }, interval / 2);

  parentPort!.on('message', (next: Renewal[]) => (renewals = next));
  if (host === undefined) return parentPort!.postMessage(0);
  // It reads nothing, and says only whether the node is busy.
  const server = net.createServer((socket) =>
    socket.on('error', () => {}).end(isBusy() ? word : '', () => socket.destroy()),
  );
  server.listen(0, host, () => parentPort!.postMessage((server.address() as import('node:net').AddressInfo).port));
}

export class Keeper {
  /** Resolves once the thread runs: with its port and word, if it listens. */
  readonly started: Promise<{ port: number; word: string } | undefined>;
  readonly #shared = new Float64Array(new SharedArrayBuffer(16));
  readonly #worker: Worker;
  #renewals = '[]';

  constructor(interval: number, host: string | undefined, log: Logger) {
    const word = randomId();
    const workerData: KeeperData = { shared: this.#shared, interval, host, word };
    // esbuild's keepNames puts calls to __name into the function.
    const source = `const __name = (fn) => fn; (${keeperThread.toString()})(require)`;
    this.#worker = new Worker(source, {
      eval: true,
      workerData,
      execArgv: [],
      env: {},
      resourceLimits: { maxYoungGenerationSizeMb: 1 },
    });
    this.started = new Promise((resolve) => {
      this.#worker.once('message', (port: number) => resolve(port ? { port, word } : undefined));
      this.#worker.once('exit', () => resolve(undefined));
      this.#worker.on('error', (error) =>
        log.error(`a job that blocks the event loop may lose its lease: ${messageOf(error)}`),
      );
    });
  }

  beat(longestTimeout: number, renewals: Renewal[]): void {
    this.#shared[0] = Number(process.hrtime.bigint() / 1_000_000n);
    this.allow(longestTimeout);
    const places = JSON.stringify(renewals.map(({ host, port, greeting }) => [host, port, greeting.toString()]));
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
