import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { job, JobReactor, JobReactorError, JR, PauseJob } from 'job-reactor';
import * as entry from 'job-reactor/storage';
import { conformanceChecks, type Reply, type Request, type Shard, type Storage } from 'job-reactor/storage';
import { expect, test } from 'vitest';
import { MemoryStorage } from '../../dist/storage/index.js';
import { onCleanup, ROOT, spawnScript, tempProject, until } from '../support/index.ts';

const METHODS = ['exchange', 'load', 'scan', 'steps', 'needs', 'mail', 'overview', 'history', 'limitReached'] as const;
type Tamper = (request: Request, exchange: (request: Request) => Promise<Reply>) => Promise<Reply>;

/** It has only what the contract requires, and is as if behind a network: answers take time, and share no objects. */
function ownStorage(tamper: Tamper = (request, exchange) => exchange(request)): Storage {
  const server = new MemoryStorage();
  return {
    async open(options) {
      const inner = await server.open(options);
      const remote =
        (method: string) =>
        async (...args: unknown[]) => {
          const answer = structuredClone(await inner.shards[0]![method](...structuredClone(args)));
          return nextTurn(answer);
        };
      const shard = Object.fromEntries(METHODS.map((method) => [method, remote(method)])) as unknown as Shard;
      return {
        identity: inner.identity,
        shards: [{ ...shard, exchange: (request) => tamper(request, shard.exchange) }],
        problem: () => undefined,
        subscribe: (listener, nodeId) => inner.subscribe(listener, nodeId),
        close: () => inner.close(),
      };
    },
  };
}

job('custom.double', ({ n }) => 2 * n);
job('custom.sum', { backoff: '1ms' }, async (_, ctx) => {
  const sum = await ctx.step('add', () => ctx.needs.reduce((total, { result }) => total + Number(result), 0));
  if (ctx.input) return sum;
  throw ctx.attempt === 1 ? new Error('once more') : new PauseJob('approve it');
});

test("an app, a node and the monitor meet through a user's own storage", async () => {
  const settings = { storage: ownStorage(), port: false as const, distributors: [], logLevel: 'silent' as const };
  const worker = new JobReactor(settings);
  JR.configure(settings);
  onCleanup(() => Promise.all([JR.stop(), worker.stop()]));

  const flow = JR.flow();
  const { id } = flow.add('custom.sum', {}, { needs: [1, 2].map((n) => flow.add('custom.double', { n })), keep: '1h' });
  expect(await flow.enqueue()).toMatchObject([{ held: false }, { held: false }, { held: false }]);
  expect(await JR.monitor().counts()).toMatchObject({ ready: 2, waiting: 1 });

  await worker.startNode();
  expect(await JR.call('custom.double', { n: 21 }, { after: '20ms' })).toBe(42);
  await until(() => JR.resume(id, 'approved'));
  expect(await JR.result(id)).toBe(6);
});

test('a read that is refused at once during an outage is tried again without blocking the event loop', async () => {
  const inner = ownStorage();
  let refusals = 0;
  let away = true;
  const storage: Storage = {
    async open(options) {
      const connection = await inner.open(options);
      const shard = connection.shards[0]!;
      const needs = async (ids: string[]) => {
        if (refusals === 0) setImmediate(() => (away = false));
        if (away && ++refusals < 1000) throw new JobReactorError('STORAGE_UNAVAILABLE', 'it is away');
        return shard.needs(ids);
      };
      return { ...connection, shards: [{ ...shard, needs }] };
    },
  };
  const app = new JobReactor({ storage, port: false, logLevel: 'silent' });
  onCleanup(() => app.stop());
  await app.startNode();
  const flow = app.flow();
  const { id } = flow.add('custom.double', { n: 2 }, { needs: flow.add('custom.double', { n: 1 }), keep: '1h' });
  await flow.enqueue();

  expect(await app.result(id)).toBe(4);
  expect(refusals).toBe(1);
});

test("an exchange that rejects refuses the app's job with the storage's message", async () => {
  const storage = ownStorage(() => Promise.reject(new Error('the disk is full')));
  const jr = new JobReactor({ storage, port: false, logLevel: 'silent' });
  onCleanup(() => jr.stop());
  await expect(jr.enqueue('custom.double', { n: 1 })).rejects.toThrow('the disk is full');
});

test('the suite passes a storage that has only what the contract requires', async () => {
  await Promise.all(conformanceChecks(() => ownStorage()).map(({ run }) => run()));
});

test.each<[string, RegExp, Tamper]>([
  [
    'forgets tokens',
    /sent again/,
    (request, exchange) => exchange({ ...request, batches: request.batches?.map(({ jobs }) => ({ jobs })) }),
  ],
  ['ignores acks', /until it is acknowledged/, (request, exchange) => exchange({ ...request, acks: [] })],
  [
    'tells no node of a cancel',
    /its node is told/,
    async (request, exchange) => ({ ...(await exchange(request)), revoked: [] }),
  ],
])('the suite fails a storage that %s', async (_, rule, tamper) => {
  const check = conformanceChecks(() => ownStorage(tamper)).find(({ name }) => rule.test(name))!;
  await expect(check.run()).rejects.toMatchObject({ code: 'ERR_ASSERTION' });
});

test("the manual's example runs the suite with node:test", async () => {
  const example = /```js\n([^]*?)```/.exec(readFileSync(join(ROOT, 'docs/custom-storage.md'), 'utf8'))![1]!;
  const cwd = tempProject({
    'suite.js': example,
    'my-storage.js': `import { MemoryStorage } from './node_modules/job-reactor/dist/storage/index.js';
      export const myStorage = new MemoryStorage();`,
  });
  const run = spawnScript('--test-name-pattern=^adding', ['--test-reporter=tap', 'suite.js'], { cwd });
  expect(await run.exited).toMatchObject({ code: 0 });
  expect(run.stdout).toMatch(/^# pass [1-9]/m);
});

test('the entry exports the suite and four helpers', () => {
  expect(Object.keys(entry).toSorted()).toEqual(['conformanceChecks', 'errorText', 'feedGate', 'isFinal', 'labelsOf']);
});

test('an app that only enqueues does not load the suite', async () => {
  const cwd = tempProject({
    'spy.js': `import { writeSync } from 'node:fs';
      export const load = (url, context, next) => (writeSync(1, url + '\\n'), next(url, context));`,
    'app.js': `import { register } from 'node:module';
      register('./spy.js', import.meta.url);
      const { JR } = await import('job-reactor');
      JR.configure({ port: false, logLevel: 'silent' });
      await JR.enqueue('anything');
      await JR.stop();`,
  });
  const app = spawnScript('app.js', [], { cwd });
  expect(await app.exited).toMatchObject({ code: 0 });
  expect(app.stdout).toContain('/storage/index.js');
  expect(app.stdout).not.toContain('/conformance/');
});
