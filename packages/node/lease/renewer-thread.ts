// The code of the `LeaseRenewer`'s thread. While the node's event loop is blocked, it writes each `Renewal`'s prepared
// bytes to its server, so it needs no Redis client.
//
// The function is sent to the thread as text, so that it survives bundling. It can use nothing from outside itself.
// oxlint-disable unicorn/consistent-function-scoping -- its helpers cannot be moved out of it
import type { AddressInfo, Socket } from 'node:net';
import type { Renewal } from '../../storage/index.ts';

export interface RenewerData {
  /** Shared with the node's thread: when its event loop last turned, in milliseconds of `process.hrtime`. */
  lastSeenAt: Float64Array;
  /** Shared with the node's thread: the longest timeout among the running jobs. */
  longestTimeout: Float64Array;
  /** How often the node's thread updates those two. */
  interval: number;
  /** Where to listen for distributors that dial the node, and so cannot be dialled themselves. */
  statusHost: string | undefined;
  /** What to answer them with while the node is blocked. */
  word: string;
}

/** From the thread. The only message to it is the list of renewals. */
export type RenewerMessage = { type: 'started'; port?: number } | { type: 'warning'; problem: string };

export function renewerThread(load: NodeJS.Require): void {
  const net = load('node:net') as typeof import('node:net');
  const { parentPort, workerData } = load('node:worker_threads') as typeof import('node:worker_threads');
  const { lastSeenAt, longestTimeout, interval, statusHost, word } = workerData as RenewerData;
  const sockets = new Map<Renewal, Socket>();
  const probedAddresses = new Set<string>();
  const warnedAt = new Map<string, number>();
  let renewals: Renewal[] = [];

  const tellNode = (message: RenewerMessage): void => parentPort!.postMessage(message);

  /** The event loop has missed an update, but has not been blocked for longer than a running job may take. */
  const isBlockedByJob = (): boolean => {
    const blockedFor = Number(process.hrtime.bigint() / 1_000_000n) - lastSeenAt[0]!;
    return blockedFor > 1.25 * interval && blockedFor <= longestTimeout[0]! + interval;
  };

  const addressOf = ({ host, port }: Renewal): string => (port === 0 ? host : `${host}:${port}`);

  /** Each problem is told at most once a minute. */
  const warn = (renewal: Renewal, error: NodeJS.ErrnoException): void => {
    // A host name with several addresses fails with a code and no message.
    const cause = (error.message || String(error.code)).trim();
    const key = `${addressOf(renewal)} ${error.code ?? cause}`;
    if (performance.now() - (warnedAt.get(key) ?? -Infinity) < 60_000) return;
    warnedAt.set(key, performance.now());
    tellNode({ type: 'warning', problem: `the thread that renews it failed at ${addressOf(renewal)} (${cause})` });
  };

  const connect = ({ host, port, tls: tlsOptions, fingerprint }: Renewal): Socket => {
    const target = port === 0 ? { path: host } : { host, port };
    if (!tlsOptions) return net.connect(target);
    const tls = load('node:tls') as typeof import('node:tls');
    if (fingerprint === undefined) return tls.connect({ ...tlsOptions, ...target });
    const socket = tls.connect({ ...tlsOptions, ...target, rejectUnauthorized: false }, () => {
      if (socket.getPeerCertificate().fingerprint256 === fingerprint) socket.uncork();
      else socket.destroy(new Error('its certificate is not the one that the main connection accepted'));
    });
    // The greeting has the password, so nothing is written until the certificate has passed that check.
    socket.cork();
    return socket;
  };

  /** Each of Redis's replies here is one line: `+OK`, an error, or the integer of a script that has run. */
  const readRedisReplies = (socket: Socket, onScriptRun?: () => void): void => {
    let partialLine = '';
    socket.setEncoding('utf8').on('data', (text: string) => {
      const lines = (partialLine + text).split('\r\n');
      partialLine = lines.pop()!;
      const refusal = lines.find((line) => line.startsWith('-'));
      // It may be the greeting that failed, so the next renewal starts with a new connection.
      if (refusal) socket.destroy(new Error(refusal.slice(1)));
      else if (lines.some((line) => line.startsWith(':'))) onScriptRun?.();
    });
  };

  /** Only Redis has a `probe`. Any other server's replies and failures are ignored. */
  const connectAndGreet = (renewal: Renewal, onScriptRun?: () => void): Socket => {
    const socket = connect(renewal);
    socket.on('error', (error) => {
      if (renewal.probe) warn(renewal, error);
    });
    if (renewal.probe) readRedisReplies(socket, onScriptRun);
    socket.resume().write(renewal.greeting);
    return socket;
  };

  const socketFor = (renewal: Renewal): Socket => {
    const open = sockets.get(renewal);
    if (open) return open;
    const socket = connectAndGreet(renewal);
    sockets.set(renewal, socket);
    socket.on('close', () => sockets.delete(renewal));
    return socket;
  };

  /** Tries each server once, so that a fault shows in the log before a job depends on it. */
  const probe = (renewal: Renewal): void => {
    if (!renewal.probe || probedAddresses.has(addressOf(renewal))) return;
    probedAddresses.add(addressOf(renewal));
    const socket = connectAndGreet(renewal, () => socket.destroy());
    socket.setTimeout(10_000, () => socket.destroy(new Error('no answer for 10 s')));
    socket.write(renewal.probe);
  };

  /** Reads nothing from a caller, and tells it only whether the node is blocked. */
  const listenForStatus = (host: string): void => {
    const server = net.createServer((socket) => {
      socket.on('error', () => {});
      socket.end(isBlockedByJob() ? word : '', () => socket.destroy());
    });
    server.listen(0, host, () => tellNode({ type: 'started', port: (server.address() as AddressInfo).port }));
  };

  setInterval(() => {
    if (isBlockedByJob()) for (const renewal of renewals) socketFor(renewal).write(renewal.beat);
    else for (const socket of sockets.values()) socket.destroy();
  }, interval / 2);

  parentPort!.on('message', (latest: Renewal[]) => {
    renewals = latest;
    for (const renewal of renewals) probe(renewal);
  });

  if (statusHost === undefined) tellNode({ type: 'started' });
  else listenForStatus(statusHost);
}
