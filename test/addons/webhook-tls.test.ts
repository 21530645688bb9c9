// Every request here goes to a loopback server that the test itself started.
import { execFileSync } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { createServer } from 'node:https';
import type { AddressInfo } from 'node:net';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { onCleanup, spawnScript, tempProject } from '../support/index.ts';

// In a process of its own, since Node reads the certificates that it trusts only as it starts.
const SENDER = `
  import { testReactor } from 'job-reactor/testing';
  import { webhookJob } from 'job-reactor/webhook';

  const hook = webhookJob('hook', { allowPrivate: '127.0.0.1' });
  const jobs = testReactor({ now: '2030-01-01T00:00Z', patience: '1m', logLevel: 'silent' });
  await hook.enqueue({ url: process.argv[2], body: 'hello' });
  const runs = (await jobs.advance('30d')).map(({ startedAt, result, error }) => ({
    minute: (startedAt - Date.parse('2030-01-01T00:00Z')) / 60_000,
    answer: result?.status ?? error.cause.code,
  }));
  console.log(JSON.stringify(runs));
  await jobs.stop();`;

test('HTTPS is delivered only under a trusted certificate for that name, and retried on the default waits', async () => {
  const cwd = tempProject({ 'send.js': SENDER });
  const request = `req -x509 -newkey rsa:2048 -nodes -keyout key.pem -out cert.pem -days 1 -subj /CN=localhost`;
  execFileSync('openssl', request.split(' '), { cwd, stdio: 'pipe' });
  const [key, cert] = ['key.pem', 'cert.pem'].map((file) => readFileSync(join(cwd, file)));
  let requests = 0;
  const server = createServer({ key, cert }, (_request, response) => (requests++, response.writeHead(204).end()));
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onCleanup(() => server.close().closeAllConnections());

  async function send(host, env = {}) {
    const url = `https://${host}:${(server.address() as AddressInfo).port}`;
    const sender = spawnScript('send.js', [url], { cwd, env });
    expect({ ...(await sender.exited), stderr: sender.stderr }).toMatchObject({ code: 0, stderr: '' });
    return JSON.parse(sender.stdout);
  }
  const trust = { NODE_EXTRA_CA_CERTS: join(cwd, 'cert.pem') };
  const failing = (answer) => [0, 10, 40, 130, 400, 1210, 2650, 4090, 5530, 6970].map((minute) => ({ minute, answer }));

  expect(await send('localhost')).toEqual(failing('DEPTH_ZERO_SELF_SIGNED_CERT'));
  expect(await send('127.0.0.1', trust)).toEqual(failing('ERR_TLS_CERT_ALTNAME_INVALID'));
  expect(requests).toBe(0);
  expect(await send('localhost', trust)).toEqual([{ minute: 0, answer: 204 }]);
});
