// Which addresses a webhook may reach. URLs often come from customers, who must not be able to call our own network.
import { BlockList, isIP } from 'node:net';
import { BadValue, check, show } from '../../core/index.ts';

/** Whether a webhook may connect to this IP address. */
export type AddressGuard = (address: string) => boolean;
type Range = [network: string, bits: number];

const PRIVATE_V4: Range[] = [
  ['0.0.0.0', 8], // this host
  ['10.0.0.0', 8],
  ['100.64.0.0', 10], // carrier-grade NAT
  ['127.0.0.0', 8],
  ['169.254.0.0', 16], // link-local
  ['172.16.0.0', 12],
  ['192.0.0.0', 24], // protocol assignments
  ['192.0.2.0', 24], // documentation
  ['192.88.99.0', 24], // 6to4 relays
  ['192.168.0.0', 16],
  ['198.18.0.0', 15], // benchmarking
  ['198.51.100.0', 24], // documentation
  ['203.0.113.0', 24], // documentation
  ['224.0.0.0', 3], // multicast, reserved and broadcast
];

/** On an IPv6-only network, every IPv4 host is reached through this prefix. */
const NAT64 = '64:ff9b::';

const PRIVATE_V6: Range[] = [
  ['2001::', 23], // protocol assignments, with Teredo
  ['2001:db8::', 32], // documentation
  ['2002::', 16], // 6to4, which wraps any IPv4 address
  ['3fff::', 20], // documentation
  ...PRIVATE_V4.map(([network, bits]): Range => [NAT64 + network, 96 + bits]),
];

const familyOf = (address: string): 'ipv4' | 'ipv6' => (isIP(address) === 6 ? 'ipv6' : 'ipv4');

function guardOf(ranges: Range[]): AddressGuard {
  const list = new BlockList();
  for (const [network, bits] of ranges) list.addSubnet(network, bits, familyOf(network));
  return (address) => list.check(address, familyOf(address));
}

const isPrivateV4 = guardOf(PRIVATE_V4);
const isPrivateV6 = guardOf(PRIVATE_V6);
// Naming what is global leaves out loopback, link-local, unique-local, multicast and IPv4-mapped addresses at once.
const isGlobalV6 = guardOf([
  ['2000::', 3],
  [NAT64, 96],
]);

export function isPublic(address: string): boolean {
  const version = isIP(address);
  if (version === 4) return !isPrivateV4(address);
  return version === 6 && isGlobalV6(address) && !isPrivateV6(address);
}

const range = check.custom((value): Range => {
  const [, network = '', bits] = (typeof value === 'string' && /^([^/%]+)(?:\/(\d{1,3}))?$/.exec(value)) || [];
  const width = isIP(network) === 6 ? 128 : 32;
  if (isIP(network) && Number(bits ?? 0) <= width) return [network, Number(bits ?? width)];
  throw new BadValue(`${show(value)} is not an IP address or a range like "10.1.0.0/16"`);
});

const allOrNoPrivate = check.custom((allowsAll): AddressGuard => (allowsAll ? () => true : isPublic));
const listedPrivate = check.transform(check.list(range), (ranges): AddressGuard => {
  const isListed = guardOf(ranges);
  return (address) => isPublic(address) || isListed(address);
});

/** Checks the option `allowPrivate`, and returns the guard that it asks for. */
export const addressGuard = check.choose((value) => (typeof value === 'boolean' ? allOrNoPrivate : listedPrivate));
