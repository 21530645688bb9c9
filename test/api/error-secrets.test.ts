import { expect, test } from 'vitest';
import { decodeError, encodeError, maskText } from '../../dist/core/index.js';
import { eachStorage, spawnScript, tempProject } from '../support/index.ts';
import { define, failureOf, startPair } from '../support/rig.ts';

const stored = (fields: object) => decodeError(encodeError(Object.assign(new Error('failed'), fields)));

test.each([
  { config: { headers: { Authorization: 'hunter2' } } },
  { response: { headers: { 'set-cookie': ['id=hunter2'] } } },
  { rawHeaders: ['Accept', '*/*', 'X-Api-Key', 'hunter2'] },
  { headers: [['cookie', 'hunter2']] },
  { headers: [{ name: 'Proxy-Authorization', value: 'hunter2' }] },
  { headers: new Map([['authorization', 'hunter2']]) },
  { header: 'GET / HTTP/1.1\r\nHost: a\r\nAuthorization: Basic hunter2\r\nToken: hunter2\r\n\r\n' },
  { packet: Buffer.from('GET / HTTP/1.1\r\nCookie: a=1; b=hunter2\r\n') },
  { url: new URL('https://ada:hunter2@example.com/') },
  { url: 'redis://:a@b/hunter2@example.com' },
  { url: '/v1?page=2&access_token=hunter2&key=hunter2' },
  { body: '{"user":"ada","password":"a\\"hunter2"}' },
  { accessToken: 'hunter2', client_secret: 'hunter2', auth: { user: 'ada', pass: 'hunter2' } },
  { message: `curl -H 'Authorization: hunter2' failed`, stack: 'sent Bearer hunter2' },
  { cause: Object.assign(new Error('at postgres://ada:hunter2@db'), { options: { password: 'hunter2' } }) },
  { cause: { apiKey: 'hunter2' }, errors: [new Error('https://ada:hunter2@example.com')] },
])('the credential is masked in %j', (fields) => {
  const error = stored(fields);
  const text = encodeError(error) + String((error as any).packet);
  expect(text).not.toContain('hunter2');
  expect(text).toContain('[redacted]');
});

test('ordinary fields and prose stay, and the error that was thrown is not changed', () => {
  const fields = {
    message: 'Unexpected token: } in the key: a; missing authorization: ask an admin; Bearer token expected',
    author: 'ada@example.com',
    usage: { maxTokens: 5, key: 'user:7', withCredentials: true, at: new Date(0) },
    missing: ['password', 'email'],
    url: 'https://example.com:8080/@ada?page=2',
  };
  const headers = { authorization: 'hunter2', accept: '*/*' };
  expect(stored({ ...fields, headers })).toMatchObject({ ...fields, headers: { accept: '*/*' } });
  expect(headers.authorization).toBe('hunter2');
});

test.each(['://a:', 'token', 'token:"', 'Bearer ', 'cookie: ', 'a'])('a long run of %j is masked quickly', (piece) => {
  const before = process.cpuUsage();
  maskText(`@${piece.repeat(200_000 / piece.length)}`);
  expect(process.cpuUsage(before).user).toBeLessThan(1_000_000);
});

eachStorage((storage) => {
  test('no credential reaches the caller, the monitor or the log', async () => {
    const name = define({ maxAttempts: 2 }, () => {
      const config = { headers: { Authorization: 'Bearer hunter2' } };
      throw Object.assign(new Error('https://ada:hunter2@example.com said no'), { status: 401, config });
    });
    const { app, node, monitor } = await startPair(storage);

    const error = await failureOf(app.call(name, {}, { id: 'a' }));

    expect(error).toMatchObject({ status: 401, config: { headers: { Authorization: '[redacted]' } } });
    expect(JSON.stringify([error.stack, await monitor.load('a'), node.logs])).not.toContain('hunter2');
  });
});

test('the default logger masks an error that a job logs', async () => {
  const cwd = tempProject({
    'main.js': `
      import { job, JR } from 'job-reactor';
      job('log', (_, { log }) => {
        const error = Object.assign(new Error('redis://:hunter2@a'), { status: 401, headers: { cookie: 'hunter2' } });
        log.error(error);
        log.error({ error }, 'again');
      });
      JR.configure({ port: false });
      await JR.startNode();
      await JR.call('log');
      await JR.stop();`,
  });
  const script = spawnScript('main.js', [], { cwd });
  await script.exited;
  expect(script.stdout.match(/"status":401/g)).toHaveLength(2);
  expect(script.output).not.toContain('hunter2');
});
