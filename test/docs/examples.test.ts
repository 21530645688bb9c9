import { createHash } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { launchBrowser } from '../support/browser.ts';
import { eachStorage, freePort, ROOT, spawnScript, startJrNode } from '../support/index.ts';

async function run(example, env = {}) {
  const script = spawnScript(join(ROOT, 'examples', example), [], { cwd: ROOT, env });
  const { code } = await script.exited;
  expect({ code, output: script.output }).toMatchObject({ code: 0 });
  return script.stdout.split('\n').filter(Boolean);
}

test('the tour of npm start does real work on two nodes', async () => {
  const license = readFileSync(join(ROOT, 'LICENSE'), 'utf8');
  const digest = createHash('sha256').update(license).digest('hex').slice(0, 12);
  const figures = `${license.trim().split(/\s+/).length} words, sha256 ${digest}`;

  const output = (await run('tour/app.mjs')).join('\n');

  expect(output).toContain(`LICENSE: ${figures}`);
  expect(output).toMatch(/worker_1: [1-9]\d* files/);
  expect(output).toMatch(/worker_2: [1-9]\d* files/);
  expect(output).toMatch(/package\.json: .* on worker_2/);
  expect(Number(/came back after (\d+) ms/.exec(output)?.[1])).toBeGreaterThanOrEqual(1000);
  expect(output).toMatch(new RegExp(`attempt 1 .* ENOENT[^]*late.txt: ${figures}`));
  expect(output).toMatch(/error feedback.*\n.*ENOENT.*missing\.txt/);
});

eachStorage((storage) => {
  test('the report waits for its approval, and gathers only once', async () => {
    expect(await run('report-approval.mjs', storage.env)).toEqual([
      'gathering the sales of 2030-01',
      'please approve: north 1650, south 800',
      'the job is paused; its steps: gather completed, render completed, approve paused',
      '2030-01: north 1650, south 800 (approved by finance)',
    ]);
  });

  test('one trial is paid, and the other times out beside it in one slot', async () => {
    const lines = await run('trial.mjs', storage.env);
    expect(lines).toEqual(['welcome, ada', 'welcome, bob', 'closed the account of bob', 'ada paid 900 cents']);
  });

  test('the flow merges the downloads that worked, and loads them', async () => {
    const lines = await run('download-merge-load.mjs', storage.env);
    expect(lines).toEqual(['loaded 2 rows', 'apple: 10 at 3', 'pear: 5 at 4']);
  });

  test('the crawler fetches each page once, and reports last', async () => {
    const lines = await run('crawler.mjs', storage.env);
    expect(lines.pop()).toBe('crawled 6 pages');
    const pages = ['/', '/blog', '/blog/hello', '/docs', '/docs/api', '/docs/install'];
    expect(lines.toSorted()).toEqual(pages.map((page) => `GET ${page}`));
  });

  test('a throttle and a pause each hold back one tenant', async () => {
    expect(await run('steering.mjs', storage.env)).toEqual([
      'acme got a 429',
      'limits for globex, pause for initech, throttle for acme',
      'synced page 1 of globex',
      'synced page 1 of acme',
      'synced page 2 of acme',
      'synced page 1 of initech',
    ]);
  });

  test('25 views are written in three calls, and the bad one fails alone', async () => {
    expect(await run('batch-insert.mjs', storage.env)).toEqual([
      'inserting 9 rows',
      'inserting 10 rows',
      'inserting 5 rows',
      'view 3: a view needs a page',
      '24 rows; the last view is row 24',
    ]);
  });

  test('the webhook is retried and verified', async () => {
    expect(await run('signed-webhook.mjs', storage.env)).toEqual([
      'receiver: busy, come back in a second',
      'receiver: verified order.paid for order 17',
      'delivered with 204 after 2 requests',
    ]);
  });

  test('two apps share three nodes', async () => {
    const output = (await run('fleet/main.mjs', storage.env)).join('\n');
    for (const app of ['shop', 'billing']) {
      expect(output).toContain(`${app}: 30 results of its own`);
      expect(output).toContain(`${app}: the job for worker_3 ran on worker_3`);
      expect(output).toContain(`${app}: the job barred from the others ran on worker_2`);
    }
    for (const node of [1, 2, 3]) expect(output).toMatch(new RegExp(`worker_${node} ran [1-9]`));
  });

  test('the Express app returns a report to the browser', async () => {
    const [cwd, web, port] = [join(ROOT, 'examples/express-report'), await freePort(), await freePort()];
    const env = { ...storage.env, JR_SECRET: 'only-for-this-example' };
    const app = spawnScript('app.mjs', [], { cwd, env: { ...env, PORT: String(web), JR_PORT: String(port) } });
    const startNode = (name) => startJrNode(['--name', name, '--distributor', `127.0.0.1:${port}`], { cwd, env });
    await Promise.all([app.waitForOutput('Open http'), startNode('worker_1'), startNode('worker_2')]);

    const page = await (await launchBrowser()).newPage();
    await page.goto(`http://127.0.0.1:${web}`);
    const render = async (limit) => {
      await page.getByLabel('Count the primes').fill(limit);
      await page.getByRole('button').click();
    };
    await render('100000');
    expect(await page.locator('h2').textContent()).toBe('9592 primes up to 100000');
    expect(Number(await page.locator('progress').getAttribute('value'))).toBeGreaterThan(0);
    await render('3');
    await page.locator('#report').getByText(/limit/).waitFor();

    expect(await app.stop()).toMatchObject({ code: 0 });
  });
});
