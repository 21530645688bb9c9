// Every request here goes to a loopback server that the test itself started.
import { randomBytes, randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { buffer } from 'node:stream/consumers';
import { JR } from 'job-reactor';
import { webhookJob, type WebhookOptions } from 'job-reactor/webhook';
import { Webhook } from 'standardwebhooks';
import { expect, test } from 'vitest';
import { eachStorage, freePort, onCleanup, until } from '../support/index.ts';

const newSecret = () => `whsec_${randomBytes(32).toString('base64')}`;
const answer =
  (status, headers = {}, body = '') =>
  (response) =>
    response.writeHead(status, headers).end(body);

/** Gives each answer in turn, and the last from then on. */
async function receiver(...answers) {
  const seen = { url: '', port: 0, connections: 0, open: 0, requests: [] as any[] };
  const server = createServer(async (request, response) => {
    const { method, url, headers } = request;
    seen.requests.push({ method, url, headers, body: await buffer(request), at: Date.now() });
    (answers[seen.requests.length - 1] ?? answers.at(-1))(response);
  });
  server.on('connection', (socket) => {
    seen.connections++;
    seen.open++;
    socket.on('close', () => seen.open--);
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onCleanup(() => server.close().closeAllConnections());
  seen.port = (server.address() as AddressInfo).port;
  seen.url = `http://127.0.0.1:${seen.port}`;
  return seen;
}

eachStorage((storage) => {
  async function start(options: WebhookOptions = {}) {
    const hook = webhookJob(`hook-${randomUUID()}`, { allowPrivate: '127.0.0.1', backoff: '5ms', ...options });
    JR.configure({ ...storage.settings, port: await freePort(), logLevel: 'silent' });
    onCleanup(() => JR.stop());
    await JR.startDistributor();
    await JR.startNode({ name: 'worker' });
    return hook;
  }

  test('posts JSON until it gets a 2xx, which is the result', async () => {
    const cut = (response) => response.destroy();
    const server = await receiver(answer(500), cut, answer(404), answer(201, { 'x-receipt': '7' }, 'thanks'));
    const hook = await start({ headers: { 'X-App': 'shop', 'X-Tier': 'default' } });

    const result = await hook.call({
      url: `${server.url}/in?a=1`,
      headers: { 'x-tier': 'own' },
      body: { name: 'Zoë' },
    });

    expect(result).toMatchObject({ status: 201, body: 'thanks', truncated: false, headers: { 'x-receipt': '7' } });
    expect(server.requests).toHaveLength(4);
    expect(server.requests[3]).toMatchObject({
      method: 'POST',
      url: '/in?a=1',
      headers: { 'content-type': 'application/json', 'x-app': 'shop', 'x-tier': 'own' },
      body: Buffer.from('{"name":"Zoë"}'),
    });
    expect(server.requests[3].headers).not.toHaveProperty('webhook-signature');
    await until(() => server.open === 0);
  });

  test("sends strings and bytes as they are, and a URL's password as Basic authorization", async () => {
    const server = await receiver(answer(204));
    const hook = await start();
    await hook.call({ url: server.url, method: 'put', body: 'a=1' });
    await hook.call({ url: server.url, body: Buffer.from([0, 255]) });
    await hook.call({ url: `http://ada:p%40ss@127.0.0.1:${server.port}`, method: 'GET' });
    expect(server.requests).toMatchObject([
      { method: 'PUT', body: Buffer.from('a=1') },
      { headers: { 'content-type': 'application/octet-stream' }, body: Buffer.from([0, 255]) },
      { method: 'GET', headers: { authorization: `Basic ${btoa('ada:p@ss')}` } },
    ]);
  });

  test('fails after ten attempts, naming the origin but not the path, and runs the hooks', async () => {
    const server = await receiver(answer(500, {}, 'broken'));
    const failures: any[] = [];
    const hook = await start({
      hooks: { failure: (args, _ctx, error) => failures.push([args.context, error.message]) },
    });

    await expect(hook.call({ url: `${server.url}/token`, context: 17 })).rejects.toMatchObject({
      code: 'WEBHOOK_FAILED',
      status: 500,
      response: { body: 'broken' },
    });
    expect(server.requests).toHaveLength(10);
    expect(await until(() => failures[0])).toEqual([17, `${server.url} answered 500`]);
  });

  test('stops at 410', async () => {
    const server = await receiver(answer(410));
    const hook = await start();
    await expect(hook.call({ url: server.url })).rejects.toMatchObject({ name: 'FatalError', status: 410 });
    expect(server.requests).toHaveLength(1);
  });

  test('takes its own test for success', async () => {
    const server = await receiver(answer(200, {}, 'later'), answer(409, {}, 'known'));
    const hook = await start({ isSuccess: async ({ body }) => body === 'known' });
    expect(await hook.call({ url: server.url })).toMatchObject({ status: 409 });
  });

  test('waits for as long as Retry-After says', async () => {
    const server = await receiver(answer(429, { 'retry-after': '1' }), answer(200));
    await (await start()).call({ url: server.url });
    expect(server.requests[1].at - server.requests[0].at).toBeGreaterThanOrEqual(990);
  });

  test('follows no redirect', async () => {
    const target = await receiver(answer(200));
    const server = await receiver(answer(307, { location: target.url }));
    const hook = await start({ maxAttempts: 1 });
    await expect(hook.call({ url: server.url })).rejects.toThrow('answered 307; redirects are not followed');
    expect(target.connections).toBe(0);
  });

  test('times out on a silent server, and closes the connection', async () => {
    const server = await receiver(() => {});
    const hook = await start({ timeout: '300ms', maxAttempts: 1 });
    await expect(hook.call({ url: server.url })).rejects.toThrow('did not answer within 300ms');
    await until(() => server.open === 0);
  });

  test('a cancel ends the request', async () => {
    const server = await receiver(() => {});
    const { id } = await (await start()).enqueue({ url: server.url });
    await until(() => server.requests.length === 1);
    await JR.cancel(id);
    await until(() => server.open === 0);
    expect(server.requests).toHaveLength(1);
  });

  test('a 2xx with a body over the cap, or one that stalls, is delivered once', async () => {
    const unending = (text) => (response) => response.writeHead(200).write(text);
    const server = await receiver(unending('x'.repeat(100_000)), unending('part'));
    const hook = await start({ maxResponseBytes: 10, timeout: '1s' });
    expect(await hook.call({ url: server.url })).toMatchObject({ body: 'xxxxxxxxxx', truncated: true });
    expect(await hook.call({ url: server.url })).toMatchObject({ body: 'part', truncated: true });
    expect(server.requests).toHaveLength(2);
  });

  test('signs each attempt, under one id, so that either secret of a rotation verifies', async () => {
    const secrets = { acme: [newSecret(), newSecret()] };
    const server = await receiver(answer(500), answer(200));
    const hook = await start({ secret: async ({ context }) => secrets[context as string] });
    const args = { url: server.url, body: { text: 'naïve ✓' }, context: 'acme' };
    await hook.call(args);
    await hook.call(args);
    await hook.call({ ...args, headers: { 'Webhook-Id': 'evt_1' } });

    for (const { body, headers } of server.requests) {
      for (const secret of secrets.acme) expect(new Webhook(secret).verify(body, headers)).toEqual(args.body);
      expect(() => new Webhook(newSecret()).verify(body, headers)).toThrow('No matching signature');
    }
    const [first, retry, other, own] = server.requests.map(({ headers }) => headers['webhook-id']);
    expect([retry, own]).toEqual([first, 'evt_1']);
    expect(other).not.toBe(first);
  });

  test('each run of a recurring webhook has an id of its own, which its retries keep', async () => {
    const server = await receiver(answer(500), answer(200));
    await (await start({ secret: newSecret() })).enqueue({ url: server.url }, { period: '50ms' });
    await until(() => server.requests.length >= 4);
    const [first, retry, ...later] = server.requests.map(({ headers }) => headers['webhook-id']);
    expect(retry).toBe(first);
    expect(new Set([first, ...later]).size).toBe(later.length + 1);
  });

  test('refuses loopback by default, however it is written, without connecting or retrying', async () => {
    const server = await receiver(answer(200));
    const hook = await start({ allowPrivate: undefined, backoff: '1h' });
    for (const host of ['127.0.0.1', 'localhost', '2130706433', '0x7f.1', '[::ffff:127.0.0.1]']) {
      for (const scheme of ['http', 'https']) {
        await expect(hook.call({ url: `${scheme}://${host}:${server.port}` })).rejects.toThrow('not a public address');
      }
    }
    expect(server.connections).toBe(0);
  });

  test('reaches a name whose address is listed', async () => {
    const server = await receiver(answer(200));
    expect(await (await start()).call({ url: `http://localhost:${server.port}` })).toMatchObject({ status: 200 });
  });

  test('args that could never be sent are refused at enqueue, and fail on the node without a retry', async () => {
    const server = await receiver(answer(200));
    const { url } = server;
    const hook = await start({ backoff: '1h' });
    const cases: Array<[any, RegExp]> = [
      [{}, /url is missing/],
      [{ url: '/hooks' }, /http:\/\/ or https:\/\/ URL/],
      [{ url: url.replace('http', 'ftp') }, /http:\/\/ or https:\/\/ URL/],
      [{ url, bdy: 1 }, /did you mean "body"/],
      [{ url, method: 'GET', body: 'x' }, /a GET request has no body/],
      [{ url, headers: { 'x-a': 'b\r\nx-c: d' } }, /the value of "x-a"/],
      [{ url, body: { ids: new Set([1]) } }, /"ids" is .* which JSON cannot hold/],
    ];
    for (const [args, message] of cases) {
      await expect(hook.enqueue(args)).rejects.toThrow(message);
      await expect(JR.call(hook.name, args)).rejects.toThrow(message);
    }
    expect(server.connections).toBe(0);
  });
});
