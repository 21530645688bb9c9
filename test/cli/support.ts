import { join } from 'node:path';
import { JobReactor } from 'job-reactor';
import { expect } from 'vitest';
import { freePort, onCleanup, ROOT, spawnScript, tempProject, type TestProcess } from '../support/index.ts';

/** Sets the window title, clears the screen, forges a line, and holds HTML, quotes and an 8-bit escape. */
export const MARKUP = '\u001b]0;owned\u0007\u001b[2J\r\n<b>"x"\\\u009b31m\u202e';
export const RAW_CONTROL = /(?!\n)[\p{Cc}\u202e]/u;

export const JOBS = `
import { setTimeout as sleep } from 'node:timers/promises';
import { FatalError, job, PauseJob } from 'job-reactor';

job('echo', (args) => args);
job('where', (args, ctx) => ({ node: ctx.node, pid: process.pid }));
job('fail', (args) => { throw new FatalError(args.message ?? 'broken'); });
job('flaky', { backoff: '1h' }, () => { throw new Error('not yet'); });
job('approve', (args, ctx) => { if (ctx.input === undefined) throw new PauseJob('needs a yes'); return ctx.input; });
job('measure', (args, ctx) => { for (const label of args.labels) ctx.measure(label, args.value); });
job('sleep', async (args, ctx) => {
  ctx.log.info('sleeping');
  await sleep(args.ms, undefined, args.deaf ? {} : { signal: ctx.signal });
  return ctx.node;
});
job('spin', async (args, ctx) => {
  ctx.log.info('spinning');
  if (args.onAbort) await new Promise((resolve) => ctx.signal.addEventListener('abort', resolve));
  for (const end = Date.now() + 50_000; Date.now() < end; );
});
`;

/** An app, and the options for commands that work with it in a project that holds `JOBS` and `files`. */
export async function startApp(settings = {}, files = {}) {
  const port = await freePort();
  const app = new JobReactor({ ...settings, port, logLevel: 'silent', shutdownTimeout: 1 });
  onCleanup(() => app.stop());
  await app.startDistributor();
  const { storage, namespace } = settings as Record<string, string>;
  const env = { JR_PORT: String(port), JR_STORAGE: storage, JR_NAMESPACE: namespace };
  return { app, port, options: { cwd: tempProject({ 'reactor_jobs/jobs.js': JOBS, ...files }), env } };
}

export function spawnJr(args: string[], options = {}) {
  return spawnScript(join(ROOT, 'dist/cli/jr.js'), args, options);
}

/** Runs `jr …args` to its end, with `input` on its standard input. */
export async function runJr(args: string[], options = {}, input: string | Buffer = '') {
  const jr = spawnJr(args, options);
  jr.child.stdin!.on('error', () => {}).end(input);
  const { code } = await jr.exited;
  return { code, stdout: jr.stdout, stderr: jr.stderr };
}

/** It ends with `code` and one message that matches, with no stack. */
export async function expectRefusal(command: TestProcess, code: number, message: RegExp) {
  expect(await command.exited, command.output).toEqual({ code, signal: null });
  expect(command.stderr).toMatch(message);
  expect(command.stderr.match(/^jr(-node)?: /gm)).toHaveLength(1);
  expect(command.output).not.toMatch(/^\s+at .*:\d+/m);
}

export const ENCODINGS = {
  'a byte-order mark': (text: string) => Buffer.from(`\ufeff${text}`),
  CRLF: (text: string) => Buffer.from(text.replaceAll('\n', '\r\n')),
  'UTF-16': (text: string) => Buffer.from(`\ufeff${text.replaceAll('\n', '\r\n')}`, 'utf16le'),
  'big-endian UTF-16': (text: string) => Buffer.from(`\ufeff${text}`, 'utf16le').swap16(),
  'UTF-16 with no mark': (text: string) => Buffer.from(text, 'utf16le'),
};
