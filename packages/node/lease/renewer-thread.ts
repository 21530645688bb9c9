// The keeper's thread. It is sent as text, so that it survives bundling, and can use nothing from outside itself.
// oxlint-disable unicorn/consistent-function-scoping -- for that reason
import type { Socket } from 'node:net';
import type { Renewal } from '../../storage/index.ts';

export interface RenewerData {
  /** When the main thread last beat, and the longest timeout among its running jobs. */
  shared: Float64Array;
  interval: number;
  /** Where to answer distributors that cannot be dialled, because it is they who dial. */
  host: string | undefined;
  word: string;
}

export function renewerThread(load: NodeJS.Require): void {
  const net = load('node:net') as typeof import('node:net');
  const { parentPort, workerData } = load('node:worker_threads') as typeof import('node:worker_threads');
  const { shared, interval, host, word } = workerData as RenewerData;
  const sockets = new Map<Renewal, Socket>();
  const probed = new Set<string>();
  const complainedAt = new Map<string, number>();
  let renewals: Renewal[] = [];

  const isBusy = (): boolean => {
    const stuckFor = Number(process.hrtime.bigint() / 1_000_000n) - shared[0]!;
    return stuckFor > 1.25 * interval && stuckFor <= shared[1]! + interval;
  };

  const placeOf = (renewal: Renewal): string => (renewal.port === 0 ? renewal.host : `${renewal.host}:${renewal.port}`);

  const complain = (renewal: Renewal, error: NodeJS.ErrnoException): void => {
    // A name with several addresses fails with a code and no message.
    const cause = (error.message || String(error.code)).trim();
    const key = `${placeOf(renewal)} ${error.code ?? cause}`;
    if (performance.now() - (complainedAt.get(key) ?? -Infinity) < 60_000) return;
    complainedAt.set(key, performance.now());
    parentPort!.postMessage(`the thread that renews it failed at ${placeOf(renewal)} (${cause})`);
  };

  const connect = ({ host: name, port, tls: options, fingerprint }: Renewal): Socket => {
    const target = port === 0 ? { path: name } : { host: name, port };
    if (!options) return net.connect(target);
    const tls = load('node:tls') as typeof import('node:tls');
    if (fingerprint === undefined) return tls.connect({ ...options, ...target });
    const socket = tls.connect({ ...options, ...target, rejectUnauthorized: false }, () => {
      if (socket.getPeerCertificate().fingerprint256 === fingerprint) socket.uncork();
      else socket.destroy(new Error('its certificate is not the one that the main connection accepted'));
    });
    // The greeting has the password, so it waits for that check.
    socket.cork();
    return socket;
  };

  /** Calls `answered` when a script has run. Redis's other replies here are `+OK` and errors, each of one line. */
  const readReplies = (socket: Socket, answered?: () => void): void => {
    let rest = '';
    socket.setEncoding('utf8').on('data', (text: string) => {
      const lines = (rest + text).split('\r\n');
      rest = lines.pop()!;
      const refusal = lines.find((line) => line.startsWith('-'));
      // It may be the greeting that failed, so the next renewal starts afresh.
      if (refusal) socket.destroy(new Error(refusal.slice(1)));
      else if (lines.some((line) => line.startsWith(':'))) answered?.();
    });
  };

  const greet = (renewal: Renewal, answered?: () => void): Socket => {
    const socket = connect(renewal).on('error', (error) => renewal.probe && complain(renewal, error));
    if (renewal.probe) readReplies(socket, answered);
    socket.resume().write(renewal.greeting);
    return socket;
  };

  const dial = (renewal: Renewal): Socket => {
    const socket = greet(renewal).on('close', () => sockets.get(renewal) === socket && sockets.delete(renewal));
    sockets.set(renewal, socket);
    return socket;
  };

  /** Tries each server once, so that a fault shows before a job depends on it. */
  const probe = (renewal: Renewal): void => {
    if (!renewal.probe || probed.has(placeOf(renewal))) return;
    probed.add(placeOf(renewal));
    const socket = greet(renewal, () => socket.destroy());
    socket.setTimeout(10_000, () => socket.destroy(new Error('no answer for 10 s'))).write(renewal.probe);
  };

  setInterval(() => {
    if (isBusy()) for (const renewal of renewals) (sockets.get(renewal) ?? dial(renewal)).write(renewal.beat);
    else for (const socket of sockets.values()) socket.destroy();
  }, interval / 2);

  parentPort!.on('message', (next: Renewal[]) => (renewals = next).forEach(probe));
  if (host === undefined) return parentPort!.postMessage(0);
  // It reads nothing, and says only whether the node is busy.
  const server = net.createServer((socket) =>
    socket.on('error', () => {}).end(isBusy() ? word : '', () => socket.destroy()),
  );
  server.listen(0, host, () => parentPort!.postMessage((server.address() as import('node:net').AddressInfo).port));
}
