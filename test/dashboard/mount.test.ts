import type { RequestListener } from 'node:http';
import { getRequestListener } from '@hono/node-server';
import express from 'express';
import Fastify from 'fastify';
import { Hono } from 'hono';
import { createDashboard, type Dashboard } from 'job-reactor/dashboard';
import { expect, test } from 'vitest';
import { send, serve, startApp } from './support.ts';

const listener = (app: Pick<Hono, 'fetch'>) => getRequestListener(app.fetch, { overrideGlobalObjects: false });

async function fastify(mount: (app: ReturnType<typeof Fastify>) => void): Promise<RequestListener> {
  const app = Fastify();
  mount(app);
  await app.ready();
  return (req, res) => app.routing(req, res);
}

const BASE = '/admin/jobs';
const MOUNTS: Array<
  [string, string | undefined, (dashboard: Dashboard) => RequestListener | Promise<RequestListener>]
> = [
  ['node:http', BASE, (dashboard) => dashboard],
  ['node:http, with a final slash in basePath', `${BASE}/`, (dashboard) => dashboard],
  ['Express', BASE, (dashboard) => express().use(BASE, dashboard)],
  ['Express, with no basePath', undefined, (dashboard) => express().use(BASE, dashboard)],
  ['Express, at its root', BASE, (dashboard) => express().use(dashboard)],
  ['Express, in a router', '/jobs', (dashboard) => express().use('/admin', express.Router().use(dashboard))],
  [
    'Express, behind body parsers',
    BASE,
    (dashboard) => express().use(express.json(), express.urlencoded()).use(BASE, dashboard),
  ],
  [
    'Fastify, which parses bodies',
    BASE,
    (dashboard) =>
      fastify((app) => {
        for (const path of [BASE, `${BASE}/*`])
          app.all(path, (request, reply) => dashboard(request.raw, reply.hijack().raw));
      }),
  ],
  ['Hono', BASE, (dashboard) => listener(new Hono().all(`${BASE}/*`, (c) => dashboard.fetch(c.req.raw)))],
  ['Hono, through mount', BASE, (dashboard) => listener(new Hono().mount(BASE, dashboard.fetch))],
  [
    'Hono, behind a body parser',
    BASE,
    (dashboard) => {
      const app = new Hono();
      app.use(async (c, next) => {
        await c.req.text();
        await next();
      });
      app.all(`${BASE}/*`, (c) => dashboard.fetch(c.req.raw));
      return listener(app);
    },
  ],
];

test.each(MOUNTS)('works under a path in %s', async (_, basePath, mount) => {
  const { monitor, add, reaches } = await startApp();
  const origin = await serve(await mount(createDashboard({ monitor, basePath })));

  for (const address of [origin + BASE, `${origin}${BASE}/`, `${origin}${BASE}?from=mail`]) {
    const page = await send(address);
    expect(page.status).toBe(200);
    const links = [...page.text.matchAll(/(?:href|src)="(.+?)"/g)].map(([, link]) => new URL(link!, address).href);
    const assets = await Promise.all(links.map((link) => send(link)));
    expect(assets.map(({ headers }) => headers['content-type'].split(';')[0])).toEqual([
      'image/svg+xml',
      'text/css',
      'text/javascript',
    ]);
  }

  const id = await add('paused', 'asks');
  expect((await send(`${origin}${BASE}/api/jobs?state=paused`)).json.jobs).toMatchObject([{ id }]);
  const headers = {
    origin,
    'content-type': 'application/json',
    'x-resume-input': Buffer.from('{"by":"Zoë"}').toString('base64'),
  };
  const resumed = await send(`${origin}${BASE}/api/actions/job/resume?id=${id}`, {
    method: 'POST',
    headers,
    body: '{}',
  });
  expect(resumed.json).toEqual({ changed: true });
  await reaches(id, 'completed');
  expect((await monitor.load(id))?.result).toEqual({ by: 'Zoë' });

  for (const path of ['/', '/api/status', `${BASE}x`, `${BASE}/nothing`])
    expect((await send(origin + path)).status).toBe(404);
});

test('leaves the rest of an Express app alone, its auth included', async () => {
  const { monitor } = await startApp({}, false);
  const app = express().use(createDashboard({ monitor, basePath: '/jobs', auth: 'ops:pw' }));
  const origin = await serve(app.get('/jobs-board', (_, res) => res.send('ours')));
  const response = await send(`${origin}/jobs-board`);
  expect(response.text).toBe('ours');
  expect(response.headers['content-security-policy']).toBeUndefined();
});

test('does not replace the global Request and Response', async () => {
  const before = [Request, Response];
  const { dashboard } = await startApp({}, false);
  await (await dashboard()).get('status');
  expect([Request, Response]).toEqual(before);
});

test.each([
  [{ monitor: undefined }, /^monitor: it is not a Monitor/],
  [{ monitor: Promise.resolve() }, /^monitor: it is a promise/],
  [{ readonly: true }, /did you mean "readOnly"/],
  [{ readOnly: 'false' }, /^readOnly: "false" is not true or false/],
  [{ basePath: 'jobs' }, /^basePath: "jobs" is not a path/],
  [{ basePath: '/jobs/*' }, /^basePath: /],
  [{ auth: '' }, /^auth: use "user:password"/],
  [{ auth: 'hunter2' }, /^auth: (?!.*hunter2)/],
  [{ auth: { username: 'ops', password: undefined } }, /^auth: .*neither part may be empty/],
  [{ auth: { username: 'a:b', password: 'c' } }, /^auth.username: /],
  [{ redact: [/token/] }, /^redact\[0\]: /],
  [{ allowedHosts: ['https://jobs.example.com'] }, /^allowedHosts\[0\]: .* is not a host name/],
])('refuses the options %j', async (options, message) => {
  const { monitor } = await startApp({}, false);
  expect(() => createDashboard({ monitor, ...(options as object) })).toThrow(message);
});
