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

function createServer({ tls: settings }: Security, accept: (socket: net.Socket) => void): net.Server {
  if (!settings) return net.createServer(accept);
  if (settings === true || !(settings.pfx || (settings.key && settings.cert)))
    throw invalid('tls', 'to listen, it needs a key and a cert');
  try {
    return tls
      .createServer({ handshakeTimeout: HANDSHAKE_DEADLINE, ...settings }, accept)
      .on('tlsClientError', (_, socket) => socket.destroy());
  } catch (error) {
    throw invalid('tls', `its key or certificate cannot be used (${messageOf(error)})`);
  }
}

/** Call it before anything else is opened or waited for. */
export function checkMayListen(address: Address, { secret }: Security): void {
  if (isLoopback(address.host) || secret !== undefined) return;
  const where = formatAddress(address);
  throw invalid('secret', `it is needed to listen on ${where}, beyond loopback; give both ends the same JR_SECRET`);
}

export async function listen(
  address: Address,
  security: Security,
  accept: (socket: net.Socket) => void,
): Promise<net.Server> {
  const where = formatAddress(address);
  checkMayListen(address, security);
  const server = createServer(security, accept);
  try {
    await once(server.listen(address), 'listening');
  } catch (cause) {
    const taken = (cause as NodeJS.ErrnoException).code === 'EADDRINUSE';
    const reason = taken ? 'the port is taken; stop the other process, or choose another port' : messageOf(cause);
    throw new JobReactorError('LISTEN_FAILED', `cannot listen on ${where}: ${reason}`, { cause });
  }
  return server;
}
