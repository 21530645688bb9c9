// Network addresses, as settings give them and as messages show them.
import { BadValue, custom } from './check.ts';
import { show } from './messages.ts';

const HOST_AND_PORT = /^(?:\[(?<ipv6>[\da-f:.]+)\]|(?<name>[\w.-]{1,253})):(?<port>\d{1,5})$/i;

export interface Address {
  host: string;
  port: number;
}

/** `host:port`, or `[::1]:port`. */
export const address = custom((value): Address => {
  const parts = typeof value === 'string' ? HOST_AND_PORT.exec(value.trim())?.groups : undefined;
  if (!parts || Number(parts.port) > 65_535) {
    throw new BadValue(`${show(value)} is not an address; use "host:port", like "127.0.0.1:7411"`);
  }
  return { host: parts.ipv6 ?? parts.name!, port: Number(parts.port) };
});

export function formatAddress({ host, port }: Address): string {
  return host.includes(':') ? `[${host}]:${port}` : `${host}:${port}`;
}

export function isLoopback(host: string): boolean {
  return host === 'localhost' || host === '::1' || /^(::ffff:)?127(\.\d{1,3}){3}$/.test(host);
}

export function isWildcard(host: string): boolean {
  return host === '0.0.0.0' || host === '::';
}
