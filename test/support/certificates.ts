// X.509 certificates for 127.0.0.1 or a host name, made afresh so that no key is checked in and none expires.
import { generateKeyPairSync, type KeyObject, sign } from 'node:crypto';

function der(tag: number, ...parts: Buffer[]): Buffer {
  const body = Buffer.concat(parts);
  const { length } = body;
  const size = length < 128 ? [length] : length < 256 ? [0x81, length] : [0x82, length >> 8, length & 0xff];
  return Buffer.concat([Buffer.from([tag, ...size]), body]);
}

const hex = (text: string) => Buffer.from(text, 'hex');
const sequence = (...parts: Buffer[]) => der(0x30, ...parts);
const named = (name: string) => sequence(der(0x31, sequence(hex('0603550403'), der(0x0c, Buffer.from(name)))));
const daysFromNow = (days: number) =>
  der(
    0x17,
    Buffer.from(`${new Date(Date.now() + days * 86_400_000).toISOString().replaceAll(/\D/g, '').slice(2, 14)}Z`),
  );

const ED25519 = sequence(hex('06032b6570'));
const IS_AUTHORITY = sequence(hex('0603551d13'), der(0x04, sequence(hex('0101ff'))));
const LOOPBACK = der(0x87, Buffer.from([127, 0, 0, 1]));
const forHost = (host?: string) =>
  sequence(hex('0603551d11'), der(0x04, sequence(host ? der(0x82, Buffer.from(host)) : LOOPBACK)));

function certify(subject: string, publicKey: KeyObject, issuer: string, issuerKey: KeyObject, host?: string): string {
  const body = sequence(
    der(0xa0, hex('020102')), // version 3
    hex('020101'), // serial number
    ED25519,
    named(issuer),
    sequence(daysFromNow(-1), daysFromNow(1)),
    named(subject),
    publicKey.export({ type: 'spki', format: 'der' }),
    der(0xa3, sequence(subject === issuer ? IS_AUTHORITY : forHost(host))),
  );
  const signed = sequence(body, ED25519, der(0x03, hex('00'), sign(null, body, issuerKey)));
  return `-----BEGIN CERTIFICATE-----\n${signed.toString('base64').replaceAll(/.{64}(?=.)/g, '$&\n')}\n-----END CERTIFICATE-----\n`;
}

export function createAuthority(name: string) {
  const own = generateKeyPairSync('ed25519');
  return {
    ca: certify(name, own.publicKey, name, own.privateKey),
    issue(subject: string, host?: string) {
      const { publicKey, privateKey } = generateKeyPairSync('ed25519');
      const key = privateKey.export({ type: 'pkcs8', format: 'pem' }) as string;
      return { key, cert: certify(subject, publicKey, name, own.privateKey, host) };
    },
  };
}
