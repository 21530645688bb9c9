// Opens the sockets and the server beneath links: TCP or TLS, as the settings say.
import { once } from 'node:events';
import * as net from 'node:net';
import * as tls from 'node:tls';
import {
  type Address,
  type Config,
  formatAddress,
  invalid,
  isLoopback,
  JobReactorError,
  messageOf,
} from '../core/index.ts';
import { HANDSHAKE_TIMEOUT } from './handshake.ts';

/** The most callers that may be in their handshakes at once. */
export const MAX_PENDING_HANDSHAKES = 1000;

export type Security = Pick<Config, 'secret' | 'tls'>;

export function tlsOptionsFor({ host }: Address, { tls: settings }: Security): tls.ConnectionOptions | undefined {
  if (!settings) return undefined;
  // `requestCert` is for the listening end, and one `tls` setting serves both.
  const { requestCert: _, ...options } = settings === true ? { requestCert: false } : settings;
  return { servername: net.isIP(host) ? undefined : host, ...options };
}

export function connect(address: Address, security: Security): net.Socket {
  const options = tlsOptionsFor(address, security);
  return options ? tls.connect({ ...options, ...address }) : net.connect(address);
}

interface ServerListener {
  accept(socket: net.Socket): void;
  warn(message: string): void;
  /** Once it aborts, callers whose TLS handshake is unfinished are dropped. */
  closed: AbortSignal;
}

function createServer({ tls: settings }: Security, listener: ServerListener): net.Server {
  if (!settings) return net.createServer((socket) => listener.accept(socket));
  if (settings === true || !(settings.pfx || (settings.key && settings.cert)))
    throw invalid('tls', 'to listen, it needs a key and a cert');
  try {
    return watchHandshakes(tls.createServer({ handshakeTimeout: HANDSHAKE_TIMEOUT, ...settings }), listener);
  } catch (error) {
    throw invalid('tls', `its key or certificate cannot be used (${messageOf(error)})`);
  }
}

/** Only the peer's address ties a TLS socket to the TCP socket beneath it. */
const peerOf = ({ remoteAddress, remotePort }: net.Socket): string => `${remoteAddress} ${remotePort}`;

/**
 * A TLS server hides its sockets until their handshakes end. This caps them, drops them on close, and logs failures.
 */
function watchHandshakes(server: tls.Server, listener: ServerListener): tls.Server {
  const unfinished = new Map<string, net.Socket>();
  listener.closed.addEventListener('abort', () => unfinished.forEach((socket) => socket.destroy()));
  return server
    .on('connection', (socket: net.Socket) => {
      if (unfinished.size >= MAX_PENDING_HANDSHAKES) {
        socket.destroy();
        return;
      }
      const peer = peerOf(socket);
      unfinished.set(peer, socket);
      socket.once('close', () => unfinished.delete(peer));
    })
    .on('secureConnection', (socket) => {
      unfinished.delete(peerOf(socket));
      listener.accept(socket);
    })
    .on('tlsClientError', ({ reason }: Error & { reason?: string }, socket) => {
      // The peer sees only a closed connection, so the cause is logged here. A health check that hangs up gives none.
      const problem = socket.authorizationError
        ? `its certificate is not trusted (${String(socket.authorizationError)})`
        : reason && `${reason}; check that both ends agree on tls`;
      if (problem) listener.warn(`refused a link: ${problem}`);
      socket.destroy();
    });
}

/** Refuses to listen beyond loopback with no secret. Call it first of all, so that a bad start opens nothing. */
export function checkMayListen(address: Address, { secret }: Security): void {
  if (isLoopback(address.host) || secret !== undefined) return;
  const where = formatAddress(address);
  throw invalid('secret', `it is needed to listen on ${where}, beyond loopback; give both ends the same JR_SECRET`);
}

/** With `exclusive`, a worker of `node:cluster` takes the port for itself, and does not share it with the others. */
export async function listen(
  address: Address & { exclusive?: boolean },
  security: Security,
  listener: ServerListener,
): Promise<net.Server> {
  const where = formatAddress(address);
  checkMayListen(address, security);
  const server = createServer(security, listener);
  try {
    await once(server.listen(address), 'listening');
  } catch (cause) {
    const taken = (cause as NodeJS.ErrnoException).code === 'EADDRINUSE';
    const reason = taken ? 'the port is taken; stop the other process, or choose another port' : messageOf(cause);
    throw new JobReactorError('LISTEN_FAILED', `cannot listen on ${where}: ${reason}`, { cause });
  }
  return server;
}
