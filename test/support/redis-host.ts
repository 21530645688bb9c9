// What a host puts in front of Redis: a proxy that reads commands, and may cap their size or carry them slowly.
import { once } from 'node:events';
import { type AddressInfo, connect, createServer, type Socket } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { onCleanup } from './cleanup.ts';

export interface HostOptions {
  /** A larger command is not passed on. */
  maxBytes?: number;
  refusal?: 'error' | 'close';
  /** For each connection, towards Redis. */
  bytesPerSecond?: number;
}

interface HostConnection {
  /** The names of the commands that it has carried. */
  commands: Set<string>;
  /** It stays open at both ends, and passes nothing. */
  isHalfOpen: boolean;
}

/** Redis itself gives the error, so that it comes in its turn among the replies. It needs a user who may run EVAL. */
const REFUSAL = `EVAL "return redis.error_reply('ERR max request size exceeded')" 0\r\n`;

export async function startRedisHost(redisPort: number, options: HostOptions = {}) {
  const { maxBytes = Infinity, refusal = 'error', bytesPerSecond } = options;
  const sockets = new Set<Socket>();
  const host = { url: '', refused: 0, connections: [] as HostConnection[] };

  async function serve(client: Socket): Promise<void> {
    const connection: HostConnection = { commands: new Set(), isHalfOpen: false };
    host.connections.push(connection);
    const redis = connect({ host: '127.0.0.1', port: redisPort, noDelay: true });
    for (const socket of [client, redis]) {
      sockets.add(socket.on('error', () => {}));
      socket.on('close', () => [client, redis].forEach((each) => each.destroy()));
    }
    redis.on('data', (chunk) => connection.isHalfOpen || client.write(chunk));
    let chunks: Buffer[] = [];
    let length = 0;
    let needed = 1;
    for await (const chunk of client as AsyncIterable<Buffer>) {
      if (bytesPerSecond) await sleep((1000 * chunk.length) / bytesPerSecond);
      if (connection.isHalfOpen) continue;
      chunks.push(chunk);
      length += chunk.length;
      if (length < needed) continue;
      let rest = Buffer.concat(chunks);
      for (needed = commandLength(rest); needed <= rest.length; needed = commandLength(rest)) {
        const command = rest.subarray(0, needed);
        rest = rest.subarray(needed);
        connection.commands.add(command.toString('latin1', 0, 40).split('\r\n')[2]!.toLowerCase());
        const isRefused = command.length > maxBytes;
        if (isRefused) host.refused++;
        if (isRefused && refusal === 'close') return void client.destroy();
        redis.write(isRefused ? REFUSAL : command);
      }
      chunks = [rest];
      length = rest.length;
    }
  }

  // Reading ends with an error when the connection is reset.
  const server = createServer({ noDelay: true }, (client) => void serve(client).catch(() => {}));
  await once(server.listen(0, '127.0.0.1'), 'listening');
  host.url = `redis://127.0.0.1:${(server.address() as AddressInfo).port}`;
  onCleanup(() => {
    server.close();
    for (const socket of sockets) socket.destroy();
  });
  return host;
}

/** The length of the first command. If that has not all come, the least that it can be. */
function commandLength(bytes: Buffer): number {
  let at = 0;
  for (let parts = 1; parts > 0; parts--) {
    const end = bytes.indexOf('\r\n', at);
    if (end < 0) return Math.max(at, bytes.length) + 1;
    const count = Number(bytes.toString('latin1', at + 1, end));
    if (at === 0) parts += count;
    at = at === 0 ? end + 2 : end + count + 4;
  }
  return at;
}
