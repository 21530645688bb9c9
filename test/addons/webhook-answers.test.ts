// Every request here goes to a loopback server that the test itself started.
import { once } from 'node:events';
import { type AddressInfo, createServer } from 'node:net';
import { webhookJob, type WebhookOptions } from 'job-reactor/webhook';
import { expect, test } from 'vitest';
import { onCleanup } from '../support/index.ts';
import { addNode, failureOf, freshName, startApp } from '../support/rig.ts';

const OK = 'HTTP/1.1 200 OK\r\ncontent-length: 2\r\n';

async function answering(answer: string, options: WebhookOptions = {}) {
  const server = createServer((socket) => socket.on('error', () => {}).once('data', () => socket.end(answer)));
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onCleanup(() => void server.close());
  const { name } = webhookJob(freshName(), { allowPrivate: '127.0.0.1', maxAttempts: 1, ...options });
  const app = await startApp();
  const { logs } = await addNode(app, { name: 'worker' });
  const url = `http://127.0.0.1:${(server.address() as AddressInfo).port}`;
  return { logs, deliver: () => app.call(name, { url, body: {} }) };
}

test.each([
  ['100 Continue', `HTTP/1.1 100 Continue\r\n\r\n${OK}\r\nok`],
  ['several interim answers', `HTTP/1.1 102 Processing\r\n\r\nHTTP/1.1 103 Early Hints\r\nlink: a\r\n\r\n${OK}\r\nok`],
  ['large headers', `${OK}x-policy: ${'a'.repeat(100_000)}\r\n\r\nok`],
])('an answer with %s counts as delivered', async (_, answer) => {
  const { deliver } = await answering(answer);
  expect(await deliver()).toMatchObject({ status: 200, body: 'ok', truncated: false });
});

test.each([
  ['headers beyond the bound', `${OK}x-policy: ${'a'.repeat(300_000)}\r\n\r\nok`],
  ['a switch of protocols', 'HTTP/1.1 101 Switching Protocols\r\nconnection: upgrade\r\nupgrade: other\r\n\r\n'],
])('%s is a failure', async (_, answer) => {
  const { deliver } = await answering(answer);
  expect(await failureOf(deliver())).toMatchObject({ code: 'WEBHOOK_FAILED' });
});

test.each([
  ['a secret of one byte', 'whsec_YQ==', 1],
  ["a customer's short secret", () => 'whsec_YQ==', 1],
  ['a secret of 24 bytes', `whsec_${'YWFh'.repeat(8)}`, 0],
])('%s signs, with one warning if it is short', async (_, secret, warnings) => {
  const { deliver, logs } = await answering(`${OK}\r\nok`, { secret });
  await Promise.all([deliver(), deliver()]);
  expect(logs.filter(({ msg }) => msg.includes('too short'))).toHaveLength(warnings);
});
