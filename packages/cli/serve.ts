// Opens the HTTP port of `jr dashboard` and of `jr-node --metrics-port`.
import { once } from 'node:events';
import { createServer, type RequestListener } from 'node:http';
import type { AddressInfo } from 'node:net';
import { type Address, formatAddress, messageOf } from '../core/index.ts';
import { CliError } from './program.ts';

const PROBLEMS: Record<string, string> = {
  EADDRINUSE: 'the port is in use',
  EACCES: 'permission is denied for that port',
  EADDRNOTAVAIL: 'this machine does not have that address',
  ENOTFOUND: 'there is no such host',
};

/** Serves HTTP for as long as the process runs, and returns the URL. An error points the user to `flags`. */
export async function serve(handler: RequestListener, { host, port }: Address, flags: string): Promise<string> {
  const server = createServer(handler);
  try {
    await once(server.listen(port, host), 'listening');
  } catch (error) {
    const problem = PROBLEMS[(error as NodeJS.ErrnoException).code ?? ''] ?? messageOf(error);
    throw new CliError(`cannot listen on ${formatAddress({ host, port })}: ${problem}; see ${flags}`);
  }
  const bound = server.address() as AddressInfo;
  return `http://${formatAddress({ host: bound.address, port: bound.port })}`;
}
