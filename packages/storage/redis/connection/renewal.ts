// What the lease renewer's thread needs to reach Redis without ioredis: an address, TLS options and prepared bytes.
import type { ConnectionOptions, TLSSocket } from 'node:tls';
import type { Cluster, Redis } from 'ioredis';
import type { Renewal } from '../../contract.ts';
import { isCluster } from './client.ts';
import { isTransferring } from './silence.ts';
import { SCRIPTS } from '../scripts.ts';

/** A command in Redis's wire protocol. */
function command(...parts: string[]): string {
  return `*${parts.length}\r\n${parts.map((part) => `$${Buffer.byteLength(part)}\r\n${part}\r\n`).join('')}`;
}

const fingerprints = new WeakMap<TLSSocket, string | undefined>();

function acceptedFingerprint(socket: TLSSocket | undefined): string | undefined {
  if (!socket?.authorized) return undefined;
  if (!fingerprints.has(socket)) fingerprints.set(socket, socket.getPeerCertificate()?.fingerprint256);
  return fingerprints.get(socket);
}

/** How another thread secures its connection as ioredis did. Undefined until that is known. */
function securityOf({ options, stream }: Redis): Pick<Renewal, 'tls' | 'fingerprint'> | undefined {
  if (!options.tls || (options.sentinels && !options.enableTLSForSentinelMode)) return {};
  const { secureContext, checkServerIdentity, rejectUnauthorized } = options.tls as ConnectionOptions;
  const plain = Object.entries(options.tls).filter(
    ([name, value]) => name !== 'secureContext' && typeof value !== 'function',
  );
  // The certificate is for the name that the Sentinel gave, which only this field of the socket keeps.
  const { _host: name } = (stream ?? {}) as { _host?: string | null };
  const tls = { ...(options.sentinels && name && { servername: name }), ...Object.fromEntries(plain) };
  if (rejectUnauthorized === false || !(secureContext || checkServerIdentity)) return { tls };
  // A secure context or a function cannot cross to a thread, so the thread trusts the certificate that passed here.
  const fingerprint = acceptedFingerprint(stream as TLSSocket | undefined);
  return fingerprint === undefined ? undefined : { tls, fingerprint };
}

/** The commands that renew a lease, for the server that holds these keys now. */
export function renewalFor(
  client: Redis | Cluster,
  keys: string[],
  slot: number | undefined,
  nodeId: string,
): Renewal | undefined {
  const server = isCluster(client)
    ? client.nodes('master').find(({ options }) => `${options.host}:${options.port}` === client.slots[slot!]?.[0])
    : client;
  if (!server) return undefined;
  const { db, sentinels, path } = server.options;
  // With `redis.credentials`, these two are objects that stand for the latest values.
  const { username, password }: Partial<Record<'username' | 'password', { toString(): string } | null>> =
    server.options;
  // Under Sentinel, only the socket knows which server is the master.
  const host = path ?? (sentinels ? server.stream?.remoteAddress : server.options.host);
  const port = path ? 0 : sentinels ? server.stream?.remotePort : server.options.port;
  const security = securityOf(server);
  if (host === undefined || port === undefined || !security) return undefined;

  const auth = username || password ? command('AUTH', String(username || 'default'), String(password ?? '')) : '';
  const prefixed = keys.map((key) => (client.options.keyPrefix ?? '') + key);
  return {
    host,
    port,
    ...security,
    greeting: auth + (db ? command('SELECT', String(db)) : ''),
    beat: command('EVAL', SCRIPTS.renew.source, '2', ...prefixed, nodeId),
    probe: command('EVAL', 'return 1', '2', ...prefixed),
    isHeldUp: isTransferring(server),
  };
}
