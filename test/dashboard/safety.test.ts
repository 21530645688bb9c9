import express from 'express';
import { job } from 'job-reactor';
import { createDashboard } from 'job-reactor/dashboard';
import { describe, expect, test, vi } from 'vitest';
import { send, serve, startApp } from './support.ts';
import { eachStorage, onCleanup } from '../support/index.ts';

const basic = (pair: string) => ({ authorization: `Basic ${Buffer.from(pair).toString('base64')}` });

/** A dashboard over one failed job, and a way to ask for its deletion. */
async function guarded(options = {}) {
  const app = await startApp();
  const id = await app.add('failed', 'fails');
  const dashboard = await app.dashboard(options);
  const destroy = (headers = {}, method = 'POST') =>
    send(dashboard.address('actions/job/destroy', { id }), { method, headers });
  return { ...app, ...dashboard, id, destroy };
}

describe('a cross-site post', () => {
  test('is refused, and the job is untouched', async () => {
    const { url, id, destroy, stateOf } = await guarded();
    const refused = [
      { origin: 'https://other.example' },
      { origin: 'null' },
      { origin: 'http://127.0.0.1:1' },
      { origin: `${url}.other.example` },
      { origin: 'https://other.example', 'x-forwarded-host': 'other.example' },
      { 'sec-fetch-site': 'cross-site' },
      { 'sec-fetch-site': 'same-site', origin: url },
      { host: 'other.example' },
      { host: 'other.example', origin: 'http://other.example', 'sec-fetch-site': 'same-origin' },
      { host: 'localhost.other.example' },
      { host: '127.0.0.1.other.example' },
    ];
    for (const headers of refused) expect((await destroy(headers)).status, JSON.stringify(headers)).toBe(403);
    for (const method of ['GET', 'HEAD', 'PUT', 'DELETE', 'OPTIONS'])
      expect((await destroy({}, method)).status).toBe(405);
    expect(await stateOf(id)).toBe('failed');

    expect((await destroy({ origin: url, 'sec-fetch-site': 'same-origin' })).json).toEqual({ changed: true });
    expect(await stateOf(id)).toBeUndefined();
  });

  test('is refused though the browser adds the password', async () => {
    const { url, id, destroy, stateOf } = await guarded({ auth: 'ops:pw' });
    expect((await destroy({ ...basic('ops:pw'), origin: 'https://other.example' })).status).toBe(403);
    expect((await destroy({ ...basic('ops:pw'), origin: url, host: 'other.example' })).status).toBe(403);
    expect(await stateOf(id)).toBe('failed');
  });

  test('cannot read either, though a link from elsewhere opens the page', async () => {
    const { url, address } = await guarded();
    expect((await send(address('jobs'), { headers: { origin: 'https://other.example' } })).status).toBe(403);
    expect((await send(address('jobs'), { headers: { host: 'other.example' } })).status).toBe(403);
    expect((await send(url, { headers: { 'sec-fetch-site': 'cross-site' } })).status).toBe(200);
  });
});

describe('hosts', () => {
  test.each([
    [{}, 'localhost:8080', 200],
    [{}, '[::1]:8080', 200],
    [{}, 'jobs.example.com', 403],
    [{ allowedHosts: 'Jobs.example.com' }, 'jobs.example.com:8443', 200],
    [{ allowedHosts: ['jobs.example.com'] }, 'x.jobs.example.com', 403],
    [{ auth: 'ops:pw' }, 'jobs.example.com', 200],
    [{ auth: 'ops:pw', allowedHosts: ['jobs.example.com'] }, 'other.example', 403],
  ])('with %j, %s gets %i', async (options, host, status) => {
    const { url } = await (await startApp({}, false)).dashboard(options);
    const response = await send(url, { headers: { host, ...basic('ops:pw') } });
    expect(response.status).toBe(status);
    expect(response.text.includes('allowedHosts')).toBe(status === 403);
  });

  test('a proxy that replaces Host works once the public name is allowed', async () => {
    const { destroy } = await guarded({ allowedHosts: ['jobs.example.com'] });
    expect((await destroy({ origin: 'https://jobs.example.com:8443', host: 'jobs.example.com' })).status).toBe(403);
    expect((await destroy({ origin: 'https://jobs.example.com' })).json).toEqual({ changed: true });
  });
});

describe('auth', () => {
  test.each(['ops:pä:ss', { username: 'ops', password: 'pä:ss' }])('as %j guards every route', async (auth) => {
    const { url, id, address, destroy, stateOf } = await guarded({ auth });
    for (const headers of [{}, basic('ops:pä'), basic('other:pä:ss'), basic(''), { authorization: 'Basic %%%' }]) {
      for (const each of [url, `${url}/assets/x/app.js`, address('jobs'), `${url}/nothing`]) {
        const response = await send(each, { headers });
        expect(response.status).toBe(401);
        expect(response.headers['www-authenticate']).toMatch(/^Basic /);
      }
      expect((await destroy(headers)).status).toBe(401);
    }
    expect(await stateOf(id)).toBe('failed');
    expect((await destroy(basic('ops:pä:ss'))).json).toEqual({ changed: true });
  });

  test('as a function lets in only on true, and may answer for itself', async () => {
    const logged = vi.spyOn(console, 'error').mockImplementation(() => {});
    onCleanup(() => logged.mockRestore());
    const verdicts = {
      yes: () => true,
      no: () => false,
      truthy: () => 'no',
      nothing: () => undefined,
      login: () => Response.redirect('http://localhost/login'),
      broken: () => Promise.reject(new Error('the session store is down')),
    };
    const { address } = await guarded({ auth: async (request) => verdicts[request.headers.get('cookie')]() });
    const answers = await Promise.all(
      Object.keys(verdicts).map((cookie) => send(address('jobs'), { headers: { cookie } })),
    );
    expect(answers.map(({ status }) => status)).toEqual([200, 403, 403, 403, 302, 500]);
    expect(answers[5]!.text).not.toContain('session store');
    expect(logged).toHaveBeenCalledOnce();
  });

  test('as a function sees what Express middleware put on the request', async () => {
    const { monitor } = await startApp({}, false);
    const app = express().use((req, _, next) => (Object.assign(req, { user: req.headers.cookie }), next()));
    const origin = await serve(
      app.use('/jobs', createDashboard({ monitor, auth: (_, req: any) => req.user === 'ada' })),
    );
    expect((await send(`${origin}/jobs`, { headers: { cookie: 'ada' } })).status).toBe(200);
    expect((await send(`${origin}/jobs`, { headers: { cookie: 'bob' } })).status).toBe(403);
  });
});

test('read-only refuses every action', async () => {
  const { id, get, post, monitor } = await guarded({ readOnly: true });
  const before = [await monitor.load(id), await monitor.queues()];
  for (const action of ['retry', 'runNow', 'cancel', 'resume', 'destroy']) {
    expect((await post(`job/${action}`, { id })).status).toBe(403);
    expect((await post(`jobs/${action}`, { state: 'failed' })).status).toBe(403);
  }
  expect((await post('queue/pause', { name: 'default' })).json.error).toMatch(/read-only/);
  expect([await monitor.load(id), await monitor.queues()]).toEqual(before);
  expect((await get('job', { id })).status).toBe(200);
});

test('every answer has a strict content security policy, and no job is cached', async () => {
  const { url, address } = await guarded();
  for (const each of [url, address('jobs'), address('jobs', { state: 'x' }), `${url}/nothing`]) {
    const { headers } = await send(each);
    expect(headers['content-security-policy']).toMatch(/default-src 'none'.*script-src 'self'.*frame-ancestors 'none'/);
    expect(headers['content-security-policy']).not.toMatch(/unsafe|\*|https?:|data:/);
    expect(headers).toMatchObject({ 'cache-control': 'no-store', 'x-content-type-options': 'nosniff' });
  }
});

job('leaks', { maxAttempts: 1 }, async ({ password }, ctx) => {
  ctx.progress({ token: 'secret-in-progress' });
  await ctx.step('sign in', () => ({ session: { token: 'secret-in-step' } }));
  throw new Error(
    `refused ${password} at /login?p=${encodeURIComponent(password)} with ${JSON.stringify({ password })}`,
  );
});
job('returns', ({ password }) => ({ token: 'secret-in-result', echo: password }));

eachStorage((storage) => {
  const redact = ['password', 'TOKEN'];

  test('redacted fields are hidden at any depth, and wherever the job repeats them', async () => {
    const { jr, add, dashboard, monitor, reaches } = await startApp(storage.settings);
    const args = {
      user: 'ada',
      password: 'secret "at" top',
      list: [{ deep: { Token: { inner: ['secret-in-object'] } } }],
      map: new Map<unknown, unknown>([
        ['token', 'secret-in-map'],
        [{ password: 'secret-in-key' }, 1],
      ]),
      set: new Set([{ password: 'secret-in-set' }]),
      error: new Error('outer', { cause: { token: 'secret-in-cause' } }),
      url: 'https://example.com/?t=secret-in-map',
    };
    const flow = jr.flow();
    const member = flow.add('leaks', args);
    await flow.enqueue();
    await reaches(member.id, 'failed');
    const returned = await add('completed', 'returns', args);
    await jr.schedule('nightly', 'works', args, { period: '1d', after: '1h' });

    const reads: Array<[string, object?]> = [
      ['jobs'],
      ['schedules'],
      ['trouble'],
      ['job', { id: member.id }],
      ['job', { id: returned }],
      ['flow', { id: (await monitor.load(member.id))!.flow }],
    ];
    const [open, redacted] = [await dashboard(), await dashboard({ redact })];
    for (const [path, query] of reads) {
      expect((await open.get(path, query)).text).toContain('secret');
      const { text } = await redacted.get(path, query);
      expect(text).not.toContain('secret');
      expect(text).toMatch(/ada.*\[redacted]/);
    }
  });

  test('search answers the same for a right and a wrong guess at a redacted value', async () => {
    const { jr, add, dashboard, stateOf } = await startApp(storage.settings);
    const id = await add('failed', 'leaks', { user: 'Ada', password: 'swordfish' }, { tags: ['order:17'] });
    await jr.enqueueMany(
      Array.from({ length: 150 }, () => ({ name: 'works', args: { token: 'swordfish' }, options: { after: '1h' } })),
    );
    const { get, post } = await dashboard({ redact });

    for (const guess of ['swordf', 'swordfish', '"password":"sw', 'refused sw']) {
      const [right, wrong] = [{ search: guess }, { search: guess.replace('sw', 'qx') }];
      expect((await get('jobs', right)).json).toEqual((await get('jobs', wrong)).json);
      expect((await post('jobs/destroy', right)).json).toEqual((await post('jobs/destroy', wrong)).json);
    }
    for (const search of ['aDA', 'order:1', 'refused', 'LEAKS', id]) {
      expect((await get('jobs', { state: 'failed', search })).json.jobs).toMatchObject([{ id }]);
    }
    expect((await post('jobs/destroy', { state: 'failed', search: 'ada' })).json).toMatchObject({ changed: 1 });
    expect(await stateOf(id)).toBeUndefined();
  });
});
