import { join } from 'node:path';
import { expect, test } from 'vitest';
import { button, card, hasRows, shows, visit } from './chromium.ts';
import { serve, startApp } from './support.ts';
import { ROOT, spawnScript, startRedis, until } from '../support/index.ts';

test('with nothing stored, each page says what would fill it', async () => {
  const { url } = await (await startApp({}, false)).dashboard();
  const page = await visit(url);
  const views = {
    '': 'No node is running.',
    jobs: 'No jobs',
    'jobs?state=completed': 'removeDoneJobs',
    'job?id=x': 'No such job',
    'flow?id=x': 'No job of this flow',
    queues: 'No queues',
    nodes: 'npx jr-node --name',
    schedules: 'No recurring jobs',
    lost: 'No such page',
  };
  for (const [view, text] of Object.entries(views)) {
    await page.goto(`${url}/#/${view}`);
    await shows(page, text);
  }
});

test('an outage is shown over the last figures, and clears by itself', async () => {
  const redis = await startRedis({ aof: true });
  const { add, dashboard } = await startApp({ storage: redis.url });
  await add('failed', 'fails');
  const { url } = await dashboard();
  const page = await visit(url);
  await page.getByRole('link', { name: 'Failed 1' }).waitFor();

  await redis.stop();
  const late = await visit(url);
  await shows(page, 'What you see is out of date');
  await shows(late, 'Storage cannot be reached');
  expect(await page.getByRole('link', { name: 'Failed 1' }).count()).toBe(1);

  await redis.start();
  await button(page, 'Live').waitFor();
  await late.getByRole('link', { name: 'Failed 1' }).waitFor();
});

test('a job can be found and retried by keyboard alone', async () => {
  const { add, dashboard, reaches } = await startApp();
  const id = await add('failed', 'fails', { once: true, message: 'needle' });
  await add('failed', 'fails');
  const page = await visit((await dashboard()).url);
  await shows(page, 'Throughput');

  await page.keyboard.press('/');
  await page.locator('input:focus').waitFor();
  await page.keyboard.type('needle');
  await hasRows(page, 1);
  for (const key of ['Escape', 'j', 'x']) await page.keyboard.press(key);
  await shows(page, '1 selected');
  await page.keyboard.press('Enter');
  await card(page, 'Args').waitFor();
  for (const key of ['Tab', 'Enter']) await page.keyboard.press(key);
  await reaches(id, 'completed');

  for (const key of ['g', 'n']) await page.keyboard.press(key);
  await card(page, 'worker_1').waitFor();
});

test('the theme follows the system until it is switched', async () => {
  const { url } = await (await startApp({}, false)).dashboard();
  const page = await visit(url, { colorScheme: 'dark' });
  const red = async () =>
    Number(/\d+/.exec(await page.evaluate('getComputedStyle(document.documentElement).backgroundColor'))![0]);
  expect(await red()).toBeLessThan(40);
  await button(page, 'Use the light theme').click();
  await page.reload();
  expect(await red()).toBeGreaterThan(220);
});

test('read-only, under a path and behind a password, it shows jobs and no actions', async () => {
  const { add, dashboard } = await startApp();
  await add('failed', 'fails');
  const { url } = await dashboard({ readOnly: true, basePath: '/admin/jobs', auth: 'ops:pw' });
  const page = await visit(`${url.replace('//', '//ops:pw@')}/admin/jobs#/jobs?state=failed`);
  await hasRows(page, 1);
  await shows(page, 'Read-only');
  expect(await page.locator('main button, main [type=checkbox]').count()).toBe(0);
  await page.locator('.row-link').click();
  await card(page, 'Args').waitFor();
  expect(await page.locator('main button').count()).toBe(0);
});

test('a form on another site cannot delete a job', async () => {
  const { add, dashboard, stateOf } = await startApp();
  const id = await add('failed', 'fails');
  const target = (await dashboard()).address('actions/job/destroy', { id });
  const page = await visit(
    await serve((_, res) =>
      res
        .setHeader('content-type', 'text/html')
        .end(`<form method="post" action="${target}"><button>Go</button></form>`),
    ),
  );
  const [response] = await Promise.all([page.waitForResponse(target), button(page, 'Go').click()]);
  expect(response.status()).toBe(403);
  expect(await stateOf(id)).toBe('failed');
});

test('the demo fills the dashboard with live work, and stops when asked', async () => {
  const demo = spawnScript(join(ROOT, 'examples/demo/main.mjs'), [], { cwd: ROOT, env: { PORT: '0' } });
  await demo.waitForOutput(/http:\S+/);
  const page = await visit(/http:\S+/.exec(demo.stdout)![0]);
  for (const state of ['Scheduled', 'Waiting', 'Ready', 'Running', 'Retrying', 'Paused', 'Completed', 'Failed']) {
    await page.getByRole('link', { name: new RegExp(`^${state} [1-9]`) }).waitFor();
  }
  await shows(page, 'on 3 nodes');
  expect(await demo.stop()).toEqual({ code: 0, signal: null });
  expect(demo.stderr).toBe('');
});

test('today is compared with the same hours of yesterday', async () => {
  const redis = await startRedis();
  const { add, monitor, dashboard } = await startApp({ storage: redis.url });
  const ended = (runs: number) =>
    until(async () => (await monitor.history()).reduce((sum, each) => sum + each.completed + each.failed, 0) === runs);
  await Promise.all([add('completed', 'works'), add('completed', 'works')]);
  await ended(2);
  // Redis's clock cannot be set back, so these runs are moved to 26 hours ago.
  for (const key of (await redis.cli('keys', '*hour:*')).split('\n'))
    await redis.cli(
      'rename',
      key,
      key.replace(/\d+$/, (at) => String(Number(at) - 26 * 3_600_000)),
    );
  await Promise.all([add('completed', 'works'), add('failed', 'fails')]);
  await ended(4);

  const page = await visit(`${(await dashboard()).url}/#/?range=day`);
  await card(page, 'Completed').getByText('↓ 50% on yesterday').waitFor();
  await card(page, 'Errors').getByText('↑ from none yesterday').waitFor();
});
