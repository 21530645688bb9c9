import type { Cluster, Redis } from 'ioredis';
import type { Renewal } from '../contract.ts';
import { isCluster } from './client.ts';
import { SCRIPTS } from './scripts.generated.ts';

function command(...parts: string[]): string {
  return `*${parts.length}\r\n${parts.map((part) => `$${Buffer.byteLength(part)}\r\n${part}\r\n`).join('')}`;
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
  const { username, password, db, tls, sentinels, path } = server.options;
  // Under Sentinel, only the socket knows which server is the master.
  const host = path ?? (sentinels ? server.stream?.remoteAddress : server.options.host);
  const port = path ? 0 : sentinels ? server.stream?.remotePort : server.options.port;
  if (host === undefined || port === undefined) return undefined;

  const auth = password ? command('AUTH', ...(username ? [username] : []), password) : '';
  const prefixed = keys.map((key) => (client.options.keyPrefix ?? '') + key);
  return {
    host,
    port,
    tls: tls ? Object.fromEntries(Object.entries(tls).filter(([, option]) => typeof option !== 'function')) : undefined,
    greeting: auth + (db ? command('SELECT', String(db)) : ''),
    beat: command('EVAL', SCRIPTS.renew, '2', ...prefixed, nodeId),
  };
}
