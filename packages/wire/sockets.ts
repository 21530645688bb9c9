// TCP or TLS, as the settings say.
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
import { HANDSHAKE_DEADLINE } from './handshake.ts';

/** The most callers that may be in their handshakes at once. */
export const MAX_PENDING_HANDSHAKES = 1000;

export type Security = Pick<Config, 'secret' | 'tls'>;

export function tlsOptionsFor({ host }: Address, { tls: settings }: Security): tls.ConnectionOptions | undefined {
  if (!settings) return undefined;
  const { requestCert: _, ...options } = settings === true ? { requestCert: false } : settings;
  return { servername: net.isIP(host) ? undefined : host, ...options };
}

export function connect(address: Address, security: Security): net.Socket {
  const options = tlsOptionsFor(address, security);
  return options ? tls.connect({ ...options, ...address }) : net.connect(address);
}

export interface ServerListener {
  accept(socket: net.Socket): void;
  complain(message: string): void;
  /** Once it aborts, callers whose TLS handshake is unfinished are dropped. */
  closed: AbortSignal;
}

function createServer({ tls: settings }: Security, listener: ServerListener): net.Server {
  if (!settings) return net.createServer((socket) => listener.accept(socket));
  if (settings === true || !(settings.pfx || (settings.key && settings.cert)))
    throw invalid('tls', 'to listen, it needs a key and a cert');
  try {
    return watchHandshakes(tls.createServer({ handshakeTimeout: HANDSHAKE_DEADLINE, ...settings }), listener);
  } catch (error) {
    throw invalid('tls', `its key or certificate cannot be used (${messageOf(error)})`);
  }
}

/** Only its address ties a TLS socket to the TCP socket beneath it. */
const nameOf = ({ remoteAddress, remotePort }: net.Socket): string => `${remoteAddress} ${remotePort}`;

function watchHandshakes(server: tls.Server, listener: ServerListener): tls.Server {
  const unfinished = new Map<string, net.Socket>();
  listener.closed.addEventListener('abort', () => unfinished.forEach((socket) => socket.destroy()));
  return server
    .on('connection', (socket: net.Socket) => {
      if (unfinished.size >= MAX_PENDING_HANDSHAKES) return void socket.destroy();
      const name = nameOf(socket);
      unfinished.set(name, socket);
      socket.once('close', () => unfinished.delete(name));
    })
    .on('secureConnection', (socket) => {
      unfinished.delete(nameOf(socket));
      listener.accept(socket);
    })
    .on('tlsClientError', ({ reason }: Error & { reason?: string }, socket) => {
      // The caller sees only a closed connection. One that merely hangs up, as a health check does, has no reason.
      const problem = socket.authorizationError
        ? `its certificate is not trusted (${String(socket.authorizationError)})`
        : reason && `${reason}; check that both ends agree on tls`;
      if (problem) listener.complain(`refused a link: ${problem}`);
      socket.destroy();
    });
}

/** Call it before anything else is opened or waited for. */
export function checkMayListen(address: Address, { secret }: Security): void {
  if (isLoopback(address.host) || secret !== undefined) return;
  const where = formatAddress(address);
  throw invalid('secret', `it is needed to listen on ${where}, beyond loopback; give both ends the same JR_SECRET`);
}

export async function listen(address: Address, security: Security, listener: ServerListener): Promise<net.Server> {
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
