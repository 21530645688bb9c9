// Two places that define one job are a mistake, and a reload of one place is not. The registry belongs to the process,
// so each case has its own.
import { createRequire } from 'node:module';
import * as imported from 'job-reactor';
import { expect, test } from 'vitest';
import { spawnScript, tempProject } from '../support/index.ts';

const WRAPPER = `import { job } from 'job-reactor';
  export const traced = (name, handler) => job(name, (args) => handler(args));`;
const through = (wrapper: string, result: string) =>
  `import { traced } from '${wrapper}';\ntraced('send_mail', () => '${result}');`;

/** Runs `body` as an app, and gives what it printed, or else the message of its error. */
async function runApp(files: Record<string, string>, body: string) {
  const main = `import { renameSync, writeFileSync } from 'node:fs';
    import { JR } from 'job-reactor';
    JR.configure({ port: false, logLevel: 'silent' });
    try { ${body} } catch (error) { console.log(error.message); }
    await JR.stop();`;
  const app = spawnScript('main.js', [], { cwd: tempProject({ ...files, 'main.js': main }) });
  expect((await app.exited).code, app.output).toBe(0);
  return app.stdout.trim();
}

test.each([
  ['of the app', 'wrapper.js', '../wrapper.js', 'ts'],
  ['in an installed package', 'node_modules/company/index.mjs', 'company/index.mjs', 'js'],
])('a node refuses two files that define a job through one wrapper %s', async (_, path, specifier, extension) => {
  const files = {
    [path]: WRAPPER,
    [`reactor_jobs/a.${extension}`]: through(specifier, 'a'),
    [`reactor_jobs/b.${extension}`]: through(specifier, 'b'),
  };
  expect(await runApp(files, 'await JR.startNode();')).toMatch(
    /"send_mail" is defined twice: at \S*reactor_jobs\/a\.[jt]s:2:.* and at \S*reactor_jobs\/b\.[jt]s:2:/,
  );
});

test('the second such file throws if a node is running, and the first definition stays', async () => {
  const files = { 'a.js': `${WRAPPER}\ntraced('send_mail', () => 'a');`, 'b.js': through('./a.js', 'b') };
  const output = await runApp(
    files,
    `await import('./a.js');
    await JR.startNode();
    await import('./b.js').catch((error) => console.log(error.code));
    console.log(await JR.call('send_mail'));`,
  );
  expect(output).toBe('DUPLICATE_DEFINITION\na');
});

test('a file may be reloaded, edited and moved, with or without a wrapper', async () => {
  const source = (result: string) => `${through('./wrapper.js', result)}
    import { job } from 'job-reactor'; job('direct', () => '${result}');`;
  const output = await runApp(
    { 'wrapper.js': WRAPPER, 'a.js': source('first') },
    `await import('./a.js');
    await import('./a.js?again');
    writeFileSync('a.js', ${JSON.stringify(`\n\n${source('edited')}`)});
    await import('./a.js?edited');
    renameSync('a.js', 'b.js');
    await import('./b.js');
    await JR.startNode();
    console.log(await JR.call('send_mail'), await JR.call('direct'));`,
  );
  expect(output).toBe('edited edited');
});

test('a reload runs each callback once, in order, whether or not its file is reloaded too', async () => {
  const files = {
    'job.js': `import { job, jobCallback } from 'job-reactor';
      job('mail', () => {});
      jobCallback('mail', () => console.log('own'));`,
    'audit.js': `import { jobCallback } from 'job-reactor'; jobCallback('mail', () => console.log('audit'));`,
  };
  const output = await runApp(
    files,
    `await JR.startNode();
    for (const file of ['job.js', 'audit.js', 'job.js?2']) await import('./' + file);
    await JR.call('mail');
    await import('./audit.js?2');
    await JR.call('mail');`,
  );
  expect(output.split('\n')).toEqual(['own', 'audit', 'own', 'audit']);
});

test('an app that imports its built jobs is told to set jobDirectory: false, which works', async () => {
  const source = `import { job } from 'job-reactor'; job('mail', () => 'sent');`;
  const files = { 'reactor_jobs/mail.ts': source, 'dist/mail.js': source };
  const output = await runApp(
    files,
    `await import('./dist/mail.js');
    await JR.startNode().catch((error) => console.log(error.message));
    await JR.startNode({ jobDirectory: false });
    console.log(await JR.call('mail'));`,
  );
  expect(output).toMatch(/defined twice: .*dist\/mail\.js.*reactor_jobs\/mail\.ts.*jobDirectory: false.*\nsent$/);
});

test('the CommonJS copy shares JR, and instanceof holds for the errors of either copy', () => {
  const required: typeof imported = createRequire(import.meta.url)('../../dist/cjs/job-reactor/main.js');
  class Declined extends imported.FatalError {}

  expect(required.FatalError).not.toBe(imported.FatalError);
  expect(required.JR).toBe(imported.JR);
  for (const ours of [imported.CancelJob, imported.FatalError, imported.PauseJob, imported.RetryJob]) {
    const error = new required[ours.name]();
    expect([error instanceof ours, error instanceof imported.JobReactorError]).toEqual([true, true]);
  }
  expect(new Declined() instanceof required.FatalError).toBe(true);
  expect(new Declined() instanceof Declined).toBe(true);
  expect(new required.FatalError() instanceof Declined).toBe(false);
  for (const other of [new required.CancelJob(), new Error('other'), Object.create(null), null, 'text']) {
    expect(other instanceof imported.FatalError).toBe(false);
  }
});
