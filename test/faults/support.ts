// What the tests of crashes, deploys, links and outages share: job files that leave evidence, and nodes that run them.
import { readFileSync, rmSync, statSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { JobReactor } from 'job-reactor';
import { freePort, onCleanup, ROOT, spawnScript, startJrNode, tempProject, until } from '../support/index.ts';

const JOBS = `
import { appendFileSync, existsSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { job } from 'job-reactor';

const note = (event, { key }, { node, attempt }, more) =>
  appendFileSync('notes', JSON.stringify({ event, key, node, attempt, pid: process.pid, at: Date.now(), ...more }) + '\\n');
const define = (name, work, options = {}) =>
  job(name, options, async (args, ctx) => {
    note('start', args, ctx);
    ctx.signal.addEventListener('abort', () => note('abort', args, ctx, { code: ctx.signal.reason.code }));
    try {
      return (await work(args, ctx)) ?? args.key;
    } finally {
      note('end', args, ctx);
    }
  });
// Jobs that wait at one gate share one poll.
const polls = new Map();
const poll = async (gate) => {
  while (!existsSync('gate-' + gate)) await sleep(10);
};
const opened = (gate) => polls.get(gate) ?? polls.set(gate, poll(gate)).get(gate);

define('quick', ({ ms }) => ms && sleep(ms));
define('limited', ({ ms }) => sleep(ms), { concurrency: 2 });
define('echo', ({ text }) => text);
define('gated', ({ key, gate = key }) => opened(gate));
define('gatedByNode', async ({ failOn }, { node }) => {
  await opened(node);
  if (node === failOn) throw new Error('a late failure');
  return node;
});
define('heeding', async ({ key }, { signal }) => {
  while (!signal.aborted && !existsSync('gate-' + key)) await sleep(10);
  signal.throwIfAborted();
});
define('spin', ({ ms, onlyOn }, { node }) => {
  // It blocks the event loop as a busy loop would, and leaves the processor to other tests.
  if (node === (onlyOn ?? node)) Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, ms);
});
define('poison', () => process.kill(process.pid, 'SIGKILL'));
// These two hang on the nodes a and b, for a test to kill those under them.
const hangsOn = (node) => node === 'a' || node === 'b';
define('survivor', (_, { node }) => sleep(hangsOn(node) ? 60000 : 300));
define(
  'latePoison',
  ({ key }, { node }) => (hangsOn(node) ? sleep(60000) : key === 30 ? process.kill(process.pid, 'SIGKILL') : sleep(20)),
  { hooks: { failure: (args, ctx) => note('failure', args, ctx) } },
);
define('staged', async (args, ctx) => {
  const first = await ctx.step('first', () => (note('step', args, ctx), ctx.node));
  await ctx.step('second', () => (note('waiting', args, ctx), opened(args.key)));
  return first;
});
`;

export interface Note {
  event: string;
  key: string | number;
  node: string;
  attempt: number;
  pid: number;
  at: number;
  code?: string;
}

/** Returns a function that gives the file's notes so far. Tests poll it, so it parses each line only once. */
function noteReader(file: string): () => Note[] {
  const notes: Note[] = [];
  let parsedBytes = 0;
  return () => {
    if ((statSync(file, { throwIfNoEntry: false })?.size ?? 0) === parsedBytes) return notes;
    const content = readFileSync(file);
    const end = content.lastIndexOf('\n') + 1;
    const lines = content.toString('utf8', parsedBytes, end).split('\n').slice(0, -1);
    for (const line of lines) notes.push(JSON.parse(line) as Note);
    parsedBytes = end;
    return notes;
  };
}

/** A logger that keeps its messages. */
export function recordingLogger() {
  const messages: string[] = [];
  const log = (...parts: unknown[]) => void messages.push(parts.findLast((part) => typeof part === 'string')!);
  const logger = { messages, debug() {}, info: log, warn: log, error: log, child: () => logger };
  return logger;
}

export function startApp(settings: object) {
  const logger = recordingLogger();
  const app = new JobReactor({ logger, ...settings });
  onCleanup(() => app.stop());
  return Object.assign(app, { messages: logger.messages });
}

export const range = (length: number) => Array.from({ length }, (_, index) => index);

/** An app in this process, and a project for its nodes. `settings` are for both, `appSettings` for the app alone. */
export async function startSite(settings: Record<string, unknown> = {}, appSettings: object = {}) {
  const cwd = tempProject({ 'reactor_jobs/jobs.js': JOBS, 'jr.config.json': JSON.stringify(settings) });
  const port = await freePort();
  const app = startApp({ ...settings, port, ...appSettings });
  await app.startDistributor();

  const allNotes = noteReader(join(cwd, 'notes'));
  const notes = (event: string, key?: Note['key']): Note[] =>
    allNotes().filter((note) => note.event === event && (key === undefined || note.key === key));

  return {
    app,
    cwd,
    port,
    notes,
    /** Waits for the nth such note. */
    noted: (event: string, key: Note['key'], nth = 1) => until(() => notes(event, key)[nth - 1], { timeout: 30_000 }),
    /** The keys of the jobs that started, once for each start, in ascending order. */
    started: () =>
      notes('start')
        .map(({ key }) => key)
        .toSorted((a, b) => String(a).localeCompare(String(b), 'en', { numeric: true })),
    open: (gate: string) => writeFileSync(join(cwd, `gate-${gate}`), ''),
    /** Resolves once the app has the node. With `via`, it dials that address in place of the app's. */
    async node(name: string, { args = [] as string[], env = {}, via = `127.0.0.1:${port}` } = {}) {
      const link = args.includes('--listen') ? [] : ['--distributor', via];
      const node = await startJrNode(['--name', name, ...link, ...args], { cwd, env });
      await until(() => app.nodes().some(({ pid }) => pid === node.pid));
      return node;
    },
    /** Gives the nodes that start from now on an ioredis client, which `expression` makes. */
    storeNodesIn(expression: string) {
      const source = `import { Cluster, Redis } from 'ioredis';
        export default { ...${JSON.stringify(settings)}, storage: ${expression} };`;
      symlinkSync(join(ROOT, 'node_modules/ioredis'), join(cwd, 'node_modules/ioredis'), 'junction');
      rmSync(join(cwd, 'jr.config.json'));
      writeFileSync(join(cwd, 'jr.config.js'), source);
    },
    script(source: string, env = {}) {
      writeFileSync(join(cwd, 'script.js'), source);
      return spawnScript('script.js', [], { cwd, env });
    },
  };
}

/** Enqueues a job with feedbacks, and gives its receipt and the list that they add to. */
export async function enqueueHeard(app: JobReactor, name: string, args: object, options: object = {}) {
  const heard: Array<{ result?: unknown; error?: any }> = [];
  const receipt = await app.enqueue(
    name,
    args,
    options,
    (_, result) => heard.push({ result }),
    (_, error) => heard.push({ error }),
  );
  return { ...receipt, heard, outcome: () => until(() => heard[0], { timeout: 40_000 }) };
}

/** Keeps calling `quick` jobs, numbered from 0. `finish` stops, and resolves with all their results. */
export function keepBusy(app: JobReactor, lanes = 10) {
  const results: unknown[] = [];
  let [next, going] = [0, true];
  const lane = async () => {
    // oxlint-disable-next-line no-unmodified-loop-condition -- finish changes it
    while (going) {
      const key = next++;
      results[key] = await app.call('quick', { key, ms: 10 }).catch((error) => ((going = false), error));
    }
  };
  const done = Promise.all(range(lanes).map(lane));
  onCleanup(() => (going = false));
  return {
    /** Waits until this many more jobs have been called. */
    async progress(jobs = 50) {
      const goal = next + jobs;
      await until(() => next >= goal || !going, { timeout: 30_000 });
    },
    async finish() {
      going = false;
      await done;
      return results;
    },
  };
}
