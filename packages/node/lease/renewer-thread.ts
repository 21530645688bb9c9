// The code of the `LeaseRenewer`'s thread. While the node's event loop is blocked, it writes each `Renewal`'s prepared
// bytes to its server, so it needs no Redis client. Its connection to Redis stays open in between, since a new one may
// be refused just when it is needed: the password may have changed, or Redis may have all the clients that it takes.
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
  /** Shared with the node's thread: 1 while its exchanges wait behind a large request or reply. */
  isHeldUp: Float64Array;
  /** How often the node's thread updates those three. */
  interval: number;
  /** Where to listen for distributors that dial the node, and so cannot be dialled themselves. */
  statusHost: string | undefined;
  /** What to answer them with while the node is blocked. */
  word: string;
}

/** From the thread. The only message to it is the list of renewals, which `redial` asks for with new credentials. */
export type RenewerMessage =
  | { type: 'started'; port?: number }
  | { type: 'warning'; problem: string }
  | { type: 'redial' };

/** The thread's way to one Redis server. */
interface RedisLine {
  /** Those of the shards on that server. */
  renewals: Renewal[];
  /** One as a rule. While it is silent a second is tried, and the first of them to answer stays. */
  sockets: Set<Socket>;
  /** By `performance.now`: the oldest write that has had no answer, and the last write. */
  owedSince?: number;
  writtenAt: number;
  hasWorked: boolean;
  /** How long to wait before the next dial, while no renewal is needed. */
  backoff: number;
  redialTimer?: NodeJS.Timeout;
}

export function renewerThread(load: NodeJS.Require): void {
  const net = load('node:net') as typeof import('node:net');
  const { parentPort, workerData } = load('node:worker_threads') as typeof import('node:worker_threads');
  const { lastSeenAt, longestTimeout, isHeldUp, interval, statusHost, word } = workerData as RenewerData;
  /** An idle connection is tried this often, to find out that it has gone half open. Hosts bill by the command. */
  const PROBE_INTERVAL = 30_000;
  const DIAL_TIMEOUT = 10_000;
  /** Answers that say nothing against the connection. */
  const PASSING = /^(BUSY|LOADING|TRYAGAIN|ASK|CLUSTERDOWN|MASTERDOWN|NOREPLICAS|MISCONF)/;
  /** By address. */
  const redisLines = new Map<string, RedisLine>();
  /** To any other server, a connection is open only while the node is blocked. */
  const otherSockets = new Map<Renewal, Socket>();
  const warnedAt = new Map<string, number>();
  let otherRenewals: Renewal[] = [];

  const tellNode = (message: RenewerMessage): void => parentPort!.postMessage(message);

  const sinceLastSeen = (): number => Number(process.hrtime.bigint() / 1_000_000n) - lastSeenAt[0]!;

  /** The event loop has missed an update, but has not been blocked for longer than a running job may take. */
  const isBlockedByJob = (): boolean => {
    const blockedFor = sinceLastSeen();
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
  const readReplies = (line: RedisLine, socket: Socket): void => {
    let partialReply = '';
    let isAdmitted = false;
    socket.setEncoding('utf8').on('data', (text: string) => {
      const replies = (partialReply + text).split('\r\n');
      partialReply = replies.pop()!;
      for (const reply of replies) {
        if (reply.startsWith('+')) continue;
        const isFault = reply.startsWith('-') && !(isAdmitted && PASSING.test(reply.slice(1)));
        if (isFault) return void socket.destroy(new Error(reply.slice(1)));
        isAdmitted = true;
        Object.assign(line, { owedSince: undefined, hasWorked: true });
        for (const other of line.sockets) if (other !== socket) other.destroy();
      }
    });
  };

  /** Has the node get new credentials and send the renewals again, which makes the thread dial. */
  const redialLater = (line: RedisLine): void => {
    line.redialTimer ??= setTimeout(() => {
      line.redialTimer = undefined;
      tellNode({ type: 'redial' });
    }, line.backoff);
    line.backoff = Math.min(2 * line.backoff + 100, 5000);
  };

  /** It probes at once, so that a fault shows in the log before a job depends on the connection. */
  const dial = (line: RedisLine): void => {
    const renewal = line.renewals[0]!;
    const socket = connect(renewal);
    const dialledAt = performance.now();
    line.sockets.add(socket);
    const deadline = setTimeout(() => socket.destroy(new Error('no answer for 10 s')), DIAL_TIMEOUT);
    socket.once('data', () => clearTimeout(deadline));
    socket.on('error', (error: NodeJS.ErrnoException) => {
      // The node's own connection reports an outage.
      const isOutage =
        /^E[A-Z]+$/.test(error.code ?? '') || PASSING.test(error.message) || /^(MOVED|no answer)/.test(error.message);
      if (!isOutage || !line.hasWorked || isBlockedByJob()) warn(renewal, error);
    });
    socket.on('close', () => {
      clearTimeout(deadline);
      line.sockets.delete(socket);
      if (line.sockets.size > 0 || redisLines.get(addressOf(renewal)) !== line) return;
      line.owedSince = undefined;
      if (performance.now() - dialledAt > DIAL_TIMEOUT) line.backoff = 0;
      redialLater(line);
    });
    readReplies(line, socket);
    socket.write(renewal.greeting);
    socket.write(renewal.probe!);
    line.writtenAt = performance.now();
  };

  const write = (line: RedisLine, commands: Array<Renewal['beat']>): void => {
    line.writtenAt = performance.now();
    line.owedSince ??= line.writtenAt;
    for (const socket of line.sockets) for (const command of commands) socket.write(command);
  };

  const tend = (line: RedisLine, mustRenew: boolean): void => {
    const now = performance.now();
    const isSilent = now - (line.owedSince ?? now) > (mustRenew ? interval : DIAL_TIMEOUT);
    if (line.sockets.size === 0 ? mustRenew : isSilent && line.sockets.size === 1) dial(line);
    if (mustRenew)
      write(
        line,
        line.renewals.map(({ beat }) => beat),
      );
    else if (line.sockets.size > 0 && now - line.writtenAt > PROBE_INTERVAL) write(line, [line.renewals[0]!.probe!]);
  };

  /** An open connection stays when only the greeting has changed, since Redis asks for a password once. */
  const adopt = (renewals: Renewal[]): void => {
    otherRenewals = renewals.filter(({ probe }) => !probe);
    for (const line of redisLines.values()) line.renewals = [];
    for (const renewal of renewals.filter(({ probe }) => probe)) {
      const address = addressOf(renewal);
      if (!redisLines.has(address))
        redisLines.set(address, { renewals: [], sockets: new Set(), writtenAt: 0, hasWorked: false, backoff: 0 });
      redisLines.get(address)!.renewals.push(renewal);
    }
    for (const [address, line] of redisLines) {
      if (line.renewals.length === 0) {
        redisLines.delete(address);
        for (const socket of line.sockets) socket.destroy();
      } else if (line.sockets.size === 0) dial(line);
    }
  };

  /** Its replies and failures are ignored. */
  const otherSocketFor = (renewal: Renewal): Socket => {
    const open = otherSockets.get(renewal);
    if (open) return open;
    const socket = connect(renewal);
    otherSockets.set(renewal, socket);
    socket.on('error', () => {});
    socket.on('close', () => otherSockets.delete(renewal));
    socket.resume().write(renewal.greeting);
    return socket;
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
    const isBlocked = isBlockedByJob();
    const isWaiting = isHeldUp[0] === 1 && sinceLastSeen() <= 1.25 * interval;
    for (const line of redisLines.values()) {
      // The link is slow then, so it gets half as many beats.
      const isDue = isWaiting && performance.now() - line.writtenAt > 0.75 * interval;
      tend(line, isBlocked || isDue);
    }
    if (isBlocked) for (const renewal of otherRenewals) otherSocketFor(renewal).write(renewal.beat);
    else for (const socket of otherSockets.values()) socket.destroy();
  }, interval / 2);

  parentPort!.on('message', adopt);

  if (statusHost === undefined) tellNode({ type: 'started' });
  else listenForStatus(statusHost);
}
