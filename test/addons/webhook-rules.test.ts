// The address check and the retry arithmetic, by themselves. Nothing here opens a socket.
import { describe, expect, test } from 'vitest';
import { addressGuard } from '../../packages/job-reactor/webhook/address-guard.ts';
import { readOptions } from '../../packages/job-reactor/webhook/options.ts';
import { retryAfter, webhookBackoff } from '../../packages/job-reactor/webhook/retry.ts';

const words = (text) => text.trim().split(/\s+/);

describe('the address check', () => {
  const allows = addressGuard(false, 'allowPrivate');

  test('refuses loopback, private, link-local and reserved addresses, in every wrapping', () => {
    const addresses = words(`
      0.0.0.0 0.1.2.3 10.0.0.0 10.255.255.255 100.64.0.0 100.127.255.255 127.0.0.1 127.255.255.254 169.254.0.1
      169.254.255.255 172.16.0.0 172.31.255.255 192.0.0.1 192.168.0.1 198.18.0.1 198.19.255.255 203.0.113.9 224.0.0.1
      240.0.0.1 255.255.255.255 :: ::1 0:0:0:0:0:0:0:1 fe80::1 fe80::1%eth0 fec0::1 fc00::1 fdff::1 ff02::1
      ::ffff:127.0.0.1 ::ffff:7f00:1 ::ffff:10.0.0.1 ::127.0.0.1 64:ff9b::127.0.0.1 64:ff9b::a00:1 64:ff9b:1::1
      2002:7f00:1:: 2001::1 2001:db8::1 not-an-address`);
    expect(addresses.filter(allows)).toEqual([]);
  });

  test('allows the public addresses next to those ranges', () => {
    const addresses = words(`
      1.0.0.0 9.255.255.255 11.0.0.0 100.63.255.255 100.128.0.0 126.255.255.255 128.0.0.0 169.253.255.255 169.255.0.0
      172.15.255.255 172.32.0.0 192.167.255.255 192.169.0.0 223.255.255.255 2001:200::1 2600::1 64:ff9b::11.0.0.0`);
    expect(addresses.filter(allows)).toEqual(addresses);
  });

  test('a list opens only what it names, and true opens all', () => {
    const addresses = words('10.1.2.3 10.2.0.1 127.0.0.1 127.0.0.2 fd00::5 fd01::5 11.0.0.0');
    const listed = addressGuard(['10.1.0.0/16', '127.0.0.1', 'fd00::/64'], 'allowPrivate');
    expect(addresses.filter(listed)).toEqual(words('10.1.2.3 127.0.0.1 fd00::5 11.0.0.0'));
    expect(addresses.filter(addressGuard(true, 'allowPrivate'))).toEqual(addresses);
  });
});

describe('waits', () => {
  const failure = (seconds?) => Object.assign(new Error('failed'), { retryAfter: seconds });
  const waits = (backoff, attempts, error = failure()) => attempts.map((attempt) => backoff(attempt, error));

  test('by default there are 10 attempts, and waits start at 10 minutes, triple, and stop growing at a day', () => {
    const { maxAttempts, backoff } = readOptions({}).jobOptions;
    expect(maxAttempts).toBe(10);
    expect(waits(backoff, [1, 2, 3, 4, 5, 6, 9])).toEqual([600, 1800, 5400, 16_200, 48_600, 86_400, 86_400]);
  });

  test('each part can be changed by itself', () => {
    expect(waits(webhookBackoff({ base: '1m' }, ''), [1, 2, 20])).toEqual([60, 180, 86_400]);
    expect(waits(webhookBackoff({ factor: 2, base: undefined }, ''), [1, 2])).toEqual([600, 1200]);
    expect(waits(webhookBackoff({ max: '20m' }, ''), [1, 2])).toEqual([600, 1200]);
    expect(waits(webhookBackoff('250ms', ''), [1, 2])).toEqual([0.25, 0.25]);
  });

  test('Retry-After always lengthens a wait, but shortens only the first three', () => {
    const backoff = webhookBackoff('1m', '');
    expect(waits(backoff, [1, 3, 4], failure(5))).toEqual([5, 5, 60]);
    expect(waits(backoff, [1, 4], failure(90))).toEqual([90, 90]);
  });

  test.each([
    ['120', 120],
    ['9'.repeat(400), 86_400],
    ['Tue, 01 Jan 2030 00:02:00 GMT', 120],
    ['Tuesday, 01-Jan-30 00:02:00 GMT', 120],
    ['Tue Jan  1 00:02:00 2030', 120],
    ['Mon, 31 Dec 2029 00:00:00 GMT', 0],
    ['-5', undefined],
    ['1.5', undefined],
    ['soon', undefined],
    ['', undefined],
  ])('Retry-After %#', (value, seconds) => {
    expect(retryAfter({ 'retry-after': value, date: 'Tue, 01 Jan 2030 00:00:00 GMT' })).toBe(seconds);
  });
});

test.each([
  [{ secrett: 'x' }, /did you mean "secret"/],
  [{ secret: undefined }, /secret: it is undefined/],
  [{ secret: 'my pass phrase' }, /^secret: it must be "whsec_" and base64(?!.*phrase)/],
  [{ secret: [] }, /secret: it is an empty list/],
  [{ timeout: 30_000 }, /timeout: .* a number counts seconds/],
  [{ allowPrivate: ['10.0.0.0/33'] }, /allowPrivate\[0\]: "10.0.0.0\/33" is not an IP address/],
  [{ allowPrivate: 'localhost' }, /is not an IP address/],
  [{ headers: { Host: 'a' } }, /"Host" is set for you/],
  [{ backoff: { factr: 2 } }, /did you mean "factor"/],
  [{ backoff: 'linear' }, /use a function/],
])('the options %j are refused', (options, message) => {
  expect(() => readOptions(options as never)).toThrow(message);
});
