import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { MARKUP, RAW_CONTROL, runJr, spawnJr, startApp } from './support.ts';
import { eachStorage, startJrNode, until } from '../support/index.ts';

eachStorage((storage) => {
  async function setUp(nodeName = 'w') {
    const { app, port, options } = await startApp(storage.settings);
    const target = storage.redis
      ? `namespace ${storage.settings.namespace} of ${storage.redis.url}`
      : `the app at 127.0.0.1:${port}`;
    await startJrNode(['--name', nodeName, '--concurrency', '5'], options);
    const monitor = app.monitor();
    await until(async () => (await monitor.nodes()).length === 1);
    const jr = (...args: string[]) => runJr(args, options);
    const json = async (...args: string[]) => JSON.parse((await jr(...args, '--json')).stdout);
    const reaches = (id, state) => until(async () => (await monitor.load(id))?.state === state);
    const add = async (id, state, name, args = {}, more = {}) => {
      await app.enqueue(name, args, { id, ...more });
      await reaches(id, state);
    };
    return { app, options, monitor, jr, json, reaches, add, target };
  }

  test('stats, list, show, nodes and schedules say what is there', async () => {
    const { app, jr, json, add, target } = await setUp();
    await app.call('echo', {});
    await add(
      'bad',
      'failed',
      'fail',
      { message: 'card declined', n: 2n ** 64n },
      { queue: 'pay', tags: ['order:17'] },
    );
    await add('later', 'scheduled', 'echo', { at: new Date(0) }, { after: '2h' });
    await add('stuck', 'ready', 'nobody');
    await app.schedule('weekly', 'echo', {}, { cron: '0 9 1 1 *', tz: 'Europe/London' });

    const [figures, stats, list, tagged, paused, bad, gone, nodes, schedules] = await Promise.all([
      json('stats'),
      jr('stats', '--by', 'name'),
      jr('list'),
      json('list', '--tag', 'order:17'),
      jr('list', 'paused'),
      jr('show', 'bad'),
      jr('show', 'gone'),
      jr('nodes'),
      jr('schedules'),
    ]);
    expect(figures).toMatchObject({
      counts: { failed: 1, scheduled: 2, ready: 1, running: 0 },
      by: { pay: { failed: 1 }, default: { scheduled: 2 } },
      nodes: { count: 1, concurrency: 5 },
      lastHour: { completed: 1, failed: 1 },
      sameHourYesterday: { completed: 0 },
    });
    expect(stats.stdout).toContain(target);
    expect(stats.stdout).toMatch(/^NAME +SCHEDULED +WAITING +READY/);
    expect(stats.stdout).toMatch(/^\(all\) +2 +0 +1 +0 +0 +0 +0 +1 +0$/m);

    expect(list.stdout).toMatch(/^bad +fail +failed +pay +1 +w +.*card declined$/m);
    expect(list.stdout).toMatch(/^later +echo +scheduled .* in 2h +\{"at":"1970-01-01T00:00:00.000Z"\}$/m);
    expect(list.stdout).toMatch(/^stuck +nobody +ready .*defines/m);
    expect(tagged).toMatchObject({
      jobs: [{ id: 'bad', args: { n: '18446744073709551616' } }],
      cursor: null,
    });
    expect(paused).toEqual({ code: 0, stdout: '', stderr: `No paused jobs in ${target}.\n` });

    expect(bad.stdout).toMatch(/State +failed.*Tags +order:17.*card declined.*jobs\.js:\d+/s);
    expect(gone).toMatchObject({
      code: 1,
      stdout: '',
      stderr: expect.stringContaining(`no job has the id "gone"`),
    });
    expect(nodes.stdout).toMatch(/^w +\S+ +\d+ +0 +5 .*echo/m);
    expect(schedules.stdout).toMatch(/^weekly +echo +0 9 1 1 \* \(Europe\/London\) .*-01-01T09:00:00Z/m);
  });

  test('a cursor goes on where a list ended', async () => {
    const { app, json } = await setUp();
    const receipts = await app.enqueueMany(Array.from({ length: 1200 }, () => ({ name: 'nobody', args: {} })));
    const first = await json('list', 'ready', '--limit', '1100');
    const rest = await json('list', 'ready', '--limit', '1100', '--cursor', first.cursor);
    expect([first.jobs.length, rest.jobs.length, rest.cursor]).toEqual([1100, 100, null]);
    expect(new Set([...first.jobs, ...rest.jobs].map(({ id }) => id))).toEqual(new Set(receipts.map(({ id }) => id)));
  });

  test('enqueue takes args from the command line, a file or a pipe, and options from flags', async () => {
    const { app, options, monitor, jr, json } = await setUp();
    writeFileSync(join(options.cwd, 'args.json'), '{"from":"file"}');
    const results = [
      await jr('enqueue', 'echo', '{"from":"line"}', '--keep', '1h'),
      await jr('enqueue', 'echo', '--args-file', 'args.json', '--keep', '1h'),
      await runJr(['enqueue', 'echo', '-f', '-', '--keep', '1h'], options, '{"from":"pipe"}'),
    ].map(({ stdout }) => app.result(stdout.trim()));
    expect(await Promise.all(results)).toEqual([{ from: 'line' }, { from: 'file' }, { from: 'pipe' }]);

    const flags = ['--id', '007', '--after', '1h', '--queue', 'q', '--priority', '-3', '--tag', 'a,b', '--tag', 'c'];
    expect(await json('enqueue', 'echo', ...flags)).toEqual({ id: '007', duplicate: false, held: false });
    expect(await monitor.load('007')).toMatchObject({
      state: 'scheduled',
      queue: 'q',
      priority: -3,
      tags: ['a,b', 'c'],
    });
    expect((await jr('enqueue', 'echo', ...flags)).stderr).toMatch(/there already/);
  });

  test('enqueue warns of a job that nothing will start', async () => {
    const { jr } = await setUp();
    const [now, later, fine] = await Promise.all([
      jr('enqueue', 'ecoh'),
      jr('enqueue', 'ecoh', '--after', '1h'),
      jr('enqueue', 'echo', '--after', '1h'),
    ]);
    for (const typo of [now, later]) {
      expect(typo).toMatchObject({ code: 0, stderr: expect.stringContaining('"ecoh"; did you mean "echo"?') });
    }
    expect(fine).toMatchObject({ code: 0, stderr: '' });
  });

  test('actions by id change the job, and fail for one that they cannot change', async () => {
    const { app, monitor, jr, json, add, reaches } = await setUp();
    await add('bad', 'failed', 'fail');
    await add('later', 'scheduled', 'echo', { n: 1 }, { after: '2h', keep: '1h' });
    await add('gate', 'paused', 'approve', {}, { keep: '1h' });
    await add('long', 'running', 'sleep', { ms: 600_000 }, { keep: '1h' });

    expect(await jr('run-now', 'later')).toEqual({ code: 0, stdout: 'Brought forward later\n', stderr: '' });
    expect(await app.result('later')).toEqual({ n: 1 });
    expect(await json('resume', 'gate', '--input', '{"ok":true}')).toEqual([{ id: 'gate', changed: true }]);
    expect(await app.result('gate')).toEqual({ ok: true });

    const mixed = await jr('cancel', 'bad', 'long', 'gone');
    expect(mixed).toMatchObject({ code: 1, stdout: 'Cancelled long\n' });
    expect(mixed.stderr).toMatch(/job "bad" is failed; only an unfinished.*\n.*no job has the id "gone"/);
    await reaches('long', 'cancelled');

    expect((await jr('retry', 'long')).code).toBe(0);
    await reaches('long', 'running');
    expect((await jr('rm', 'bad')).code).toBe(0);
    expect(await monitor.load('bad')).toBeUndefined();
  });

  test('a filter retries only failed jobs, and bulk deletes need --yes', async () => {
    const { monitor, jr, json, add } = await setUp();
    await add('done', 'completed', 'echo', {}, { keep: '1h', tags: ['t'] });
    await add('bad1', 'failed', 'fail', {}, { tags: ['t'] });
    await add('bad2', 'failed', 'fail');
    expect(await json('retry', '--tag', 't')).toEqual({ changed: 1, complete: true });
    await until(async () => (await monitor.counts()).failed === 2);

    const [clear, rm, stateAsId, typo] = await Promise.all([
      jr('clear', '--state', 'failed'),
      jr('rm', '--all'),
      jr('retry', 'failed'),
      jr('retry', '--name', 'fial'),
    ]);
    expect([clear.code, rm.code]).toEqual([2, 2]);
    expect(clear.stderr).toMatch(/would delete all failed jobs in .* \(2 jobs now\); add --yes/);
    expect(stateAsId.stderr).toContain('use `jr retry --state failed`');
    expect(typo.stderr).toMatch(/no failed jobs with name "fial" to change in /);
    expect(await monitor.counts()).toMatchObject({ failed: 2, completed: 1 });

    expect((await jr('clear', '--state', 'failed', '--yes')).stdout).toBe('Deleted 2 jobs.\n');
    expect(await monitor.counts()).toMatchObject({ failed: 0, completed: 1 });
    expect((await jr('clear', '-y')).stdout).toBe('Deleted 1 job.\n');
  });

  test('a bulk cancel or run-now asks first, and counts only the jobs that it would change', async () => {
    const { app, jr, add } = await setUp();
    await add('bad', 'failed', 'fail');
    await add('stuck', 'ready', 'nobody');
    await add('later', 'scheduled', 'echo', { n: 1 }, { after: '2h', keep: '1h' });
    expect((await jr('cancel', '--all')).stderr).toMatch(/\(2 jobs now\); add --yes/);
    expect((await jr('run-now', '--all')).stderr).toMatch(/\(1 job now\); add --yes/);
    expect((await jr('run-now', '--all', '--yes')).stdout).toBe('Brought forward 1 job.\n');
    expect(await app.result('later')).toEqual({ n: 1 });
  });

  test('on a terminal a bulk delete asks, and only a yes goes ahead', async () => {
    const { options, monitor, add } = await setUp();
    await add('bad', 'failed', 'fail');
    const env = { ...options.env, NODE_OPTIONS: '--import=data:text/javascript,process.stdin.isTTY=true' };
    const answer = (text) => runJr(['clear', '--name', 'fail'], { ...options, env }, text);
    for (const no of ['\n', '']) expect((await answer(no)).code).toBe(1);
    expect(await monitor.load('bad')).toBeDefined();
    const yes = await answer('y\n');
    expect(yes.stderr).toMatch(/delete all jobs with name "fail" .*\(1 job now\)\. Go ahead\?/);
    expect(await monitor.load('bad')).toBeUndefined();
  });

  test('a paused queue holds its jobs until it is resumed', async () => {
    const { app, jr, json, add } = await setUp();
    expect(await json('queues', 'pause', 'mail')).toEqual({ name: 'mail', paused: true, changed: true });
    await add('held', 'ready', 'echo', { n: 1 }, { queue: 'mail', keep: '1h' });
    expect((await jr('queues')).stdout).toMatch(/^mail +paused +0 +0 +1 /m);
    expect((await jr('resume', 'mail')).stderr).toContain('use `jr queues resume`');
    expect((await jr('queues', 'resume', 'mial')).stderr).toMatch(/"mial" has no jobs; did you mean "mail"/);
    expect((await jr('queues', 'resume', 'mail')).stdout).toMatch(/is active again/);
    expect(await app.result('held')).toEqual({ n: 1 });
  });

  test('stats --watch prints a line of JSON for each refresh, until a signal', async () => {
    const { options, add } = await setUp();
    const watch = spawnJr(['stats', '--watch', '50ms', '--json'], options);
    await until(() => watch.logs.at(-1)?.counts.failed === 0);
    await add('bad', 'failed', 'fail');
    await until(() => watch.logs.at(-1)?.counts.failed === 1);
    expect(await watch.stop()).toEqual({ code: 0, signal: null });
  });

  test('markup in names, args and errors is shown as text, and survives in JSON', async () => {
    const { app, monitor, jr, add } = await setUp(MARKUP);
    const args = { message: MARKUP, [MARKUP]: new Error(MARKUP) };
    await add('bad', 'failed', 'fail', args, { queue: MARKUP, tags: [MARKUP], group: MARKUP });
    await app.schedule('s', MARKUP, args, { period: '1h' });
    await monitor.pauseQueue(MARKUP);
    const commands = [['stats'], ['list'], ['show', 'bad'], ['queues'], ['nodes'], ['schedules'], ['rm', MARKUP]];
    for (const { stdout, stderr } of await Promise.all(commands.map((command) => jr(...command)))) {
      expect(stdout + stderr).toMatch(/\\u001b\]0;owned/);
      expect(stdout + stderr).not.toMatch(RAW_CONTROL);
      expect(stdout).not.toMatch(/^<b>/m);
    }
    const { stdout } = await jr('show', 'bad', '--json');
    expect(stdout).not.toMatch(RAW_CONTROL);
    expect(JSON.parse(stdout)).toMatchObject({ queue: MARKUP, args: { [MARKUP]: { message: MARKUP } } });
  });
});
