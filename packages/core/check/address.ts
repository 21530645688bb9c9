import { type Check, invalid, show } from './check.ts';

export interface Address {
  host: string;
  port: number;
}

/** `host:port`, or `[::1]:port`. */
export const address: Check<Address> = (value, path) => {
  const match = typeof value === 'string' && /^(?:\[([\da-f:.]+)\]|([\w.-]{1,253})):(\d{1,5})$/i.exec(value.trim());
  if (!match || Number(match[3]) > 65_535) {
    throw invalid(path, `${show(value)} is not an address; use "host:port", like "127.0.0.1:7411"`);
  }
  return { host: match[1] ?? match[2]!, port: Number(match[3]) };
};

export function formatAddress({ host, port }: Address): string {
  return host.includes(':') ? `[${host}]:${port}` : `${host}:${port}`;
}

export function isLoopback(host: string): boolean {
  return host === 'localhost' || host === '::1' || /^(::ffff:)?127(\.\d{1,3}){3}$/.test(host);
}

export function isWildcard(host: string): boolean {
  return host === '0.0.0.0' || host === '::';
}
