import { once } from 'node:events';
import { job, PauseJob } from 'job-reactor';
import { expect, test } from 'vitest';
import { button, card, hasRows, shows, visit } from './chromium.ts';
import { runs, startApp } from './support.ts';
import { eachStorage, until } from '../support/index.ts';

const MARKUP = `<img src=x onerror="alert(1)">'"</script>\u001B[31m&amp;`;

job(MARKUP, { maxAttempts: 1 }, async (_, ctx) => {
  ctx.progress(MARKUP);
  await ctx.step(MARKUP, () => MARKUP);
  throw new Error(MARKUP);
});
job('long', async (_, ctx) => {
  ctx.progress({ done: 3, total: 4 });
  await once(ctx.signal, 'abort');
});
job('refund', { maxAttempts: 3, backoff: 0 }, async (_, ctx) => {
  await ctx.step('check order', () => ({ refundable: true }));
  if (ctx.attempt === 1) throw new RangeError('the bank is closed');
  return ctx.step('approve', () => {
    if (!ctx.input) throw new PauseJob('it needs approval');
    return ctx.input;
  });
});

eachStorage((storage) => {
  test('the overview follows the work as it happens', async () => {
    const { add, dashboard } = await startApp(storage.settings, { concurrency: 4 });
    const page = await visit((await dashboard()).url);
    await shows(page, 'Nothing has run in the last hour');

    await Promise.all([add('failed', 'fails'), add('completed', 'works'), add('running', 'long')]);
    await card(page, 'Load').getByText('1 of 4 slots on 1 node').waitFor();
    await card(page, 'Errors').getByText('50% of runs').waitFor();
    expect(await page.locator('canvas').count()).toBe(4);

    await card(page, 'Latest failures')
      .getByRole('link', { name: /fails.*it broke/ })
      .waitFor();
    await card(page, 'Held up').getByText('Nothing is held up').waitFor();
    await add('ready', 'wroks');
    await card(page, 'Held up')
      .getByRole('link', { name: /wroks.*did you mean "works".*1 ready/ })
      .waitFor();

    await page.getByRole('link', { name: 'Running 1' }).click();
    await page.locator('[role=progressbar][aria-valuenow="75"]').waitFor();
    await page.getByRole('link', { name: 'Nodes' }).click();
    await card(page, 'worker_1').getByText('25%').waitFor();
  });

  test('jobs are filtered, searched, and repaired in bulk', async () => {
    const { jr, monitor, add, dashboard } = await startApp(storage.settings);
    const jobs = Array.from({ length: 60 }, (_, index) => ({
      name: 'fails',
      args: { once: true, message: index < 3 ? 'disk full' : 'timeout' },
    }));
    await jr.enqueueMany(jobs);
    await add('failed', 'fails', {}, { queue: 'mail' });
    await until(async () => (await monitor.counts()).failed === 61);

    const page = await visit(`${(await dashboard()).url}/#/jobs?state=failed`);
    await hasRows(page, 50);
    await button(page, 'Show more').click();
    await hasRows(page, 61);

    await page.getByRole('searchbox').fill('DISK');
    await hasRows(page, 3);
    await page.getByLabel('Select all on this page').check();
    await button(page, 'Delete selected').click();
    await button(page, 'Go back').click();
    expect((await monitor.counts()).failed).toBe(61);
    await button(page, 'Delete selected').click();
    await button(page, 'Delete jobs').click();
    await shows(page, 'Deleted: 3 jobs');

    await page.getByRole('link', { name: 'Clear the filters' }).click();
    await page.getByLabel('Queue', { exact: true }).selectOption('default');
    await page.reload();
    await button(page, 'Retry all').click();
    await shows(page, 'All failed jobs with queue “default”');
    await button(page, 'Retry jobs').click();
    await shows(page, 'Retried: 57 jobs');
    await until(async () => (await monitor.counts()).completed === 57);
    expect((await monitor.counts()).failed).toBe(1);
  });

  test('a job page tells its story, and resumes it with input', async () => {
    const { add, dashboard } = await startApp(storage.settings);
    const id = await add('paused', 'refund', { cents: 1999n, items: new Map([['teapot', 1]]) });
    const page = await visit(`${(await dashboard()).url}/#/job?id=${id}`);
    await shows(page, 'Paused: it needs approval');
    expect(await card(page, 'Args').innerText()).toMatch(/cents: 1999n\s+items: Map\(1\) {\s+teapot: 1/);
    expect(await card(page, 'Steps').innerText()).toMatch(/check order.*refundable: true.*approve\s+Paused/s);
    expect(await card(page, 'Failed attempts').innerText()).toMatch(/Attempt 1\s+on worker_1.*the bank is closed/s);
    expect(await page.getByLabel('Stack').innerText()).toContain('pages.test.ts');

    await button(page, 'Resume').click();
    await page.getByRole('textbox').fill('{ by: ');
    await button(page, 'Resume job').click();
    await shows(page, 'That is not JSON');
    await page.getByRole('textbox').fill('{ "by": "Zoë" }');
    await button(page, 'Resume job').click();
    await card(page, 'Result').getByText('"Zoë"').waitFor();
  });

  test('a flow is drawn from left to right, each job after those it needs', async () => {
    const { jr, monitor, dashboard, reaches } = await startApp(storage.settings);
    const flow = jr.flow();
    const a = flow.add('works', {});
    const [b, c] = [flow.add('long', {}, { needs: a }), flow.add('works', {}, { needs: a })];
    const d = flow.add('fails', {}, { needs: [b, c] });
    await flow.enqueue();
    await reaches(b.id, 'running');

    const page = await visit(`${(await dashboard()).url}/#/job?id=${d.id}`);
    await shows(page, 'Held up:');
    await card(page, 'Flow').getByRole('link', { name: 'Open' }).click();
    await card(page, '4 jobs').waitFor();
    const box = async ({ id }) =>
      (await page.locator(`.graph a[href$="${new URLSearchParams({ id }).toString()}"]`).boundingBox())!;
    const [first, upper, lower, last] = [await box(a), await box(b), await box(c), await box(d)];
    expect(first.x + first.width).toBeLessThan(upper.x);
    expect(upper.x).toBe(lower.x);
    expect(Math.abs(upper.y - lower.y)).toBeGreaterThan(upper.height);
    expect(lower.x + lower.width).toBeLessThan(last.x);
    expect(await page.locator('.graph path').count()).toBe(4);

    await monitor.clear();
    await shows(page, 'No job of this flow is stored');
  });

  test('a paused queue explains its jobs, and a schedule can be run now', async () => {
    const { jr, add, dashboard, reaches } = await startApp(storage.settings);
    await jr.schedule('yearly', 'fails', { once: false }, { cron: '0 3 29 2 *', tz: 'Europe/Berlin' });
    const page = await visit(`${(await dashboard()).url}/#/queues`);
    await button(page, 'Pause default').click();
    await button(page, 'Pause queue').click();
    await button(page, 'Resume default').waitFor();
    const id = await add('ready', 'works');
    await page.getByRole('link', { name: 'default' }).click();
    await page.locator('.remark', { hasText: /paused/ }).waitFor();
    await page.goBack();
    await button(page, 'Resume default').click();
    await reaches(id, 'completed');

    await page.getByRole('link', { name: 'Schedules' }).click();
    await page.getByRole('row', { name: /0 3 29 2 \* Europe\/Berlin.* in \d+/ }).waitFor();
    runs.delete('yearly');
    await button(page, /^Run now/).click();
    await until(() => runs.get('yearly') === 1);
  });

  test('markup in args, errors and names stays text, and fits a phone', async () => {
    const { jr, monitor, dashboard, reaches } = await startApp(storage.settings, { name: MARKUP });
    const flow = jr.flow();
    const { id } = flow.add(
      MARKUP,
      { [MARKUP]: MARKUP, wide: 'w'.repeat(500) },
      { queue: MARKUP, tags: [MARKUP], group: MARKUP },
    );
    await flow.enqueue();
    await reaches(id, 'failed');
    // An id may hold no control character.
    const markupId = MARKUP.replace('\u001B', '');
    await jr.schedule(markupId, MARKUP, {}, { period: '1d', after: '1h' });

    const { url } = await dashboard();
    const page = await visit(url, { viewport: { width: 360, height: 740 } });
    const flowId = (await monitor.load(id))!.flow!;
    for (const view of [
      '',
      'jobs',
      `job?id=${id}`,
      `flow?id=${flowId}`,
      'queues',
      'nodes',
      'schedules',
      `job?id=${encodeURIComponent(markupId)}`,
      `jobs?tag=${encodeURIComponent(MARKUP)}`,
    ]) {
      await page.goto('about:blank');
      await page.goto(`${url}/#/${view}`);
      await page.locator('main :not(option)', { hasText: MARKUP }).last().waitFor({ state: 'attached' });
      expect(await page.locator('main img, main script').count(), view).toBe(0);
      expect(await page.evaluate('document.documentElement.scrollWidth'), view).toBe(360);
    }
  });
});
