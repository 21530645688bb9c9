// The commands, given flags and files as people write them, and terminals and pipes as people have them.
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, onTestFinished, test } from 'vitest';
import { loadEnvFiles } from '../../dist/cli/env-file.js';
import { table } from '../../dist/cli/output/table.js';
import { ROOT, spawnJrNode, startRedis, tempProject, TestProcess } from '../support/index.ts';
import { ENCODINGS, runJr, spawnJr, startApp } from './support.ts';

describe('an env file', () => {
  async function load(content: string | Buffer) {
    const before = new Set(Object.keys(process.env));
    await loadEnvFiles([join(tempProject({ env: content }), 'env')]);
    const added = Object.entries(process.env).filter(([name]) => !before.has(name));
    for (const [name] of added) delete process.env[name];
    return Object.fromEntries(added);
  }
  const text = `A=zoë\n\n  # X=1\nexport B = "x # y" # note\nC='{"a":1}'\nD="{\\"a\\":1}"\nE="1\n2\\n3"\nF= # none\nG=“a”\nH="a","b"\nI=a=b  \nJ`;
  const values = {
    A: 'zoë',
    B: 'x # y',
    C: '{"a":1}',
    D: '{"a":1}',
    E: '1\n2\n3',
    F: '',
    G: 'a',
    H: '"a","b"',
    I: 'a=b',
  };

  test.each(Object.entries(ENCODINGS))('is read with %s', async (_, encode) => {
    expect(await load(encode(text))).toEqual(values);
  });

  test.each([
    ['A=1\nSECRET: hunter2', /env: line 2 is not NAME=value; start a comment with #$/],
    ['A="hunter2\nB="x"', /env: the quote on line 1 is never closed$/],
  ])('%j is refused by its line', (content, message) => expect(load(content)).rejects.toThrow(message));

  test('reaches the config file and every process, below later files and the real environment', async () => {
    const { app, options } = await startApp({ storage: (await startRedis()).url });
    const cwd = tempProject({
      '.env': `JR_STORAGE=${options.env.JR_STORAGE}\nJR_LOG_LEVEL=INFO\nWHO=first\nREAL=file`,
      'more.env': 'WHO=second',
      'jr.config.js': 'export default { name: `${process.env.WHO}-${process.env.REAL}` }',
      'reactor_jobs/who.js': `import { job } from 'job-reactor'; job('who', (_, ctx) => [ctx.node, process.env.WHO]);`,
    });
    const args = ['--env-file', '.env', '--env-file=more.env', '-n', '1', '--queues', '["default"]'];
    const node = spawnJrNode(args, { cwd, env: { REAL: 'real' } });
    expect(await app.call('who')).toEqual(['second-real.1', 'second']);
    expect(node.stderr).toBe('');
  });

  test('named .env is not read unasked, but gets a hint', async () => {
    const { options } = await startApp({}, { '.env': 'JR_PORT=1\nJR_SECRET=hunter2\nOTHER=1' });
    const { code, stderr } = await runJr(['stats'], options);
    expect([code, stderr]).toEqual([0, 'warning: .env sets JR_SECRET, but is not read; add --env-file .env\n']);
  });
});

test('enqueue warns of what it may have misread', async () => {
  const { app, options } = await startApp();
  const flags = '--id x --after 5000 --tag a,b --queue q1 --queue q2 --cron @midnight --tz BST'.split(' ');
  const { stderr } = await runJr(['enqueue', 'echo', ...flags], options);
  expect(stderr).toMatch(/--tag "a,b" is read as one name; for several, repeat --tag/);
  expect(stderr).toMatch(/--queue is given more than once, and only the last, "q2", counts/);
  expect(stderr).toMatch(/write "5000ms"\nwarning: tz: "BST".*Asia\/Dhaka/);
  expect(await app.monitor().load('x')).toMatchObject({ tags: ['a,b'], queue: 'q2', cron: '@daily' });
});

test('on Redis: all tags must match, schedules are counted, and a wrong namespace is named', async () => {
  const { app, options } = await startApp({ storage: (await startRedis()).url });
  for (const id of ['a', 'b', 'ab']) await app.enqueue('echo', {}, { id, tags: id.split(''), after: '1h' });
  await app.schedule('yearly', 'echo', {}, { cron: '@yearly' });
  const rm = await runJr(['rm', '--tag', 'a', '--tag', 'b', '--yes'], options);
  expect(rm).toEqual({ code: 0, stdout: 'Deleted 1 job.\n', stderr: '' });

  const clear = ['clear', '--state', 'SCHEDULED'];
  expect((await runJr(clear, options)).stderr).toMatch(/\(3 jobs now\), with 1 schedule among them; add --yes/);
  expect((await runJr([...clear, '-y'], options)).stdout).toBe('Deleted 3 jobs, with 1 schedule among them.\n');

  const typo = await runJr(['list', 'FAILED', '--namespace', 'jt'], options);
  expect(typo).toMatchObject({ code: 0, stderr: expect.stringMatching(/namespace jt of .* was never used/) });
});

test('a URL in the wrong place does not show its password', async () => {
  const { stderr } = await runJr(['stats', '--storag=redis://me:hunter2@127.0.0.1:1'], { cwd: tempProject() });
  expect(stderr).toContain("unknown option '--storag=redis://***@127.0.0.1:1'");
});

test('a watch ends when its reader has gone', async () => {
  const watch = spawnJr(['stats', '--watch', '20ms'], (await startApp()).options);
  await watch.waitForOutput('QUEUE');
  watch.child.stdout!.destroy();
  expect([await watch.exited, watch.stderr]).toEqual([{ code: 0, signal: null }, '']);
});

test.runIf(existsSync('/dev/full'))('output that cannot be written is a failure', async () => {
  const { app, options } = await startApp();
  await app.enqueue('echo');
  const args = ['-c', 'exec "$0" "$1" list > /dev/full', process.execPath, join(ROOT, 'dist/cli/jr.js')];
  const list = new TestProcess('sh', args, options);
  expect([(await list.exited).code, list.stderr]).toEqual([
    1,
    expect.stringMatching(/cannot write the output.*ENOSPC/),
  ]);
});

describe('a table on a narrow terminal', () => {
  function render(columns: number, ...args: Parameters<typeof table>) {
    const before = process.stdout.columns;
    onTestFinished(() => void (process.stdout.columns = before));
    process.stdout.columns = columns;
    return table(...args);
  }

  test('loses its blank and spare columns and the ends of its text, but no part of an id', () => {
    const row = ['order-0123456789abcdef', 'send_the_weekly_digest', 'worker', 0, 'x'.repeat(90)];
    expect(render(56, ['ID', 'NAME', 'NODE', 'TRIES', 'DETAIL'], [row], { spare: ['NODE'] })).toEqual([
      'ID                      NAME             DETAIL',
      'order-0123456789abcdef  send_the_weekl…  xxxxxxxxxxxxxx…',
    ]);
  });

  test('goes on below with the figures that do not fit', () => {
    expect(render(24, ['QUEUE', 'READY', 'RUNNING', 'COMPLETED'], [['mail', 1, 2, 3000]])).toEqual([
      'QUEUE  READY  RUNNING',
      'mail       1        2',
      '',
      'QUEUE  COMPLETED',
      'mail       3,000',
    ]);
  });
});
