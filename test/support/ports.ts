import getPort, { portNumbers } from 'get-port';

// Below the range that the system gives to outgoing connections, one of which could otherwise take the port before
// its server binds it, or during a restart. Each vitest worker has its own stretch.
const SPAN = 2000;
const FIRST = 10_000 + (Number(process.env.VITEST_POOL_ID ?? 0) % 10) * SPAN;

/** A loopback port that nothing listens on. */
export function freePort(): Promise<number> {
  // A random start keeps two test runs on one machine apart.
  const start = FIRST + Math.floor(Math.random() * (SPAN - 100));
  return getPort({ host: '127.0.0.1', port: portNumbers(start, FIRST + SPAN - 1) });
}
