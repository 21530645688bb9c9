// Turns a `storage` URL into an ioredis client that never connects. client.ts copies it, with the `redis` setting.
import type { ConnectionOptions } from 'node:tls';
import { Cluster, Redis, type RedisOptions } from 'ioredis';
import { readRedisUrl } from '../../../core/index.ts';

const lazyConnect = true;

/** `settings` is read only for what ioredis wants in a second place under Sentinel or Cluster. */
export function templateFromUrl(text: string, settings: RedisOptions): Redis | Cluster {
  const url = readRedisUrl(text);
  if (!url || url.kind === 'server') return new Redis(url?.url ?? text, { lazyConnect });
  const { options } = url;
  if (url.kind === 'socket') return new Redis({ ...options, path: url.path, lazyConnect });

  const tls = (settings.tls as ConnectionOptions | undefined) ?? (url.tls ? {} : undefined);
  if (url.kind === 'sentinel') {
    const security = tls && { tls, sentinelTLS: tls, enableTLSForSentinelMode: true };
    return new Redis({ ...options, ...security, sentinels: url.servers, lazyConnect });
  }
  return new Cluster(url.servers, {
    lazyConnect,
    natMap: settings.natMap,
    redisOptions: { ...options, ...(tls && { tls }) },
    // A certificate is for a server's name, and ioredis would dial the address that the name resolves to.
    ...(tls && { dnsLookup: (name, found) => found(null, name) }),
  });
}
