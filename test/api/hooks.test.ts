import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { FatalError, type Hooks, jobCallback, jobErrback, PauseJob, RetryJob } from 'job-reactor';
import { describe, expect, test } from 'vitest';
import { define, deploy, gate, rejection, upTo } from '../faults/deployment.ts';
import { eachStorage, until } from '../support/index.ts';

const HOOKS = ['before', 'success', 'error', 'after', 'failure'] as const;
const everyHook = (hook: (name: string) => unknown): Hooks =>
  Object.fromEntries(HOOKS.map((name) => [name, () => hook(name)]));

/** A job of two attempts with every hook, a callback and an errback, which all write to `story` after a pause. */
function storied(handler: (attempt: number) => unknown, hook: (name: string) => unknown = () => {}) {
  const story: string[] = [];
  const tell = async (word: string) => story.push(await sleep(word === 'after' ? 0 : 2, word));
  const hooks = everyHook((name) => tell(name).then(() => hook(name)));
  const name = define({ hooks, maxAttempts: 2, backoff: 0 }, (_, ctx) => (story.push('job'), handler(ctx.attempt)));
  jobCallback(name, () => tell('callback'));
  jobErrback(name, () => tell('errback'));
  return { name, told: () => story.join(' ') };
}

const SUCCESS = 'before job callback success after';
const FAILED_ATTEMPT = 'before job errback error after';
const down = () => Promise.reject(new Error('down'));

eachStorage((storage) => {
  describe('hooks', () => {
    test.each([
      ['a success', () => 'ok', SUCCESS],
      ['a retry', (attempt: number) => attempt === 2 || down(), `${FAILED_ATTEMPT} ${SUCCESS}`],
      ['a failure', down, `${FAILED_ATTEMPT} ${FAILED_ATTEMPT} failure`],
      ['a FatalError', () => Promise.reject(new FatalError()), `${FAILED_ATTEMPT} failure`],
    ])('run in order around %s, each awaited', async (_, handler, story) => {
      const { name, told } = storied(handler);
      const { app } = await deploy(storage, { nodes: 2 });
      await rejection(app.call(name));

      expect(told()).toBe(story);
    });

    test('RetryJob is no error, and a timeout is one', async () => {
      let runs = 0;
      const { name, told } = storied(() => (runs++ === 0 ? Promise.reject(new RetryJob()) : new Promise(() => {})));
      const { app } = await deploy(storage);
      await rejection(app.call(name, {}, { timeout: '300ms', maxAttempts: 1 }));

      expect(told()).toBe(`before job after ${FAILED_ATTEMPT} failure`);
    });

    test('after runs for a job that is cancelled as it runs, so it can undo what before did', async () => {
      const story: string[] = [];
      const name = define({ hooks: everyHook((hook) => story.push(hook)) }, (_, { signal }) => once(signal, 'abort'));
      const site = await deploy(storage);
      const { id } = await site.app.enqueue(name);
      await until(() => story.length === 1);
      await site.app.cancel(id);

      await until(() => story.length > 1);
      expect(story).toEqual(['before', 'after']);
    });

    test('get the args, the context and the error', async () => {
      const seen: unknown[] = [];
      const hooks: Hooks = {
        before: (args) => (args.user = `user ${args.id}`),
        success: (args, ctx) => seen.push([args.user, ctx.result]),
        failure: (args, ctx, error) => seen.push([args.id, ctx.attempt, error.message]),
      };
      const name = define({ hooks, maxAttempts: 1 }, ({ id, user }) => (id === 1 ? `greeted ${user}` : down()));
      const { app } = await deploy(storage);
      await app.call(name, { id: 1 });
      await rejection(app.call(name, { id: 2 }));

      expect(seen).toEqual([
        ['user 1', 'greeted user 1'],
        [2, 1, 'down'],
      ]);
    });

    test('that throw are logged, and neither lose a job nor repeat a finished one', async () => {
      const broken = () => Promise.reject(new RetryJob());
      const [good, bad] = [storied(() => 'ok', broken), storied(down, broken)];
      const { app, logged } = await deploy(storage);

      expect(await app.call(good.name)).toBe('ok');
      await expect(app.call(bad.name)).rejects.toThrow('down');
      expect([good.told(), bad.told()]).toEqual([SUCCESS, `${FAILED_ATTEMPT} ${FAILED_ATTEMPT} failure`]);
      for (const hook of HOOKS) expect(logged.join()).toContain(`the ${hook} hook threw`);
    });

    test('a job whose success hook hangs while its node stops is not run again', async () => {
      const { name, told } = storied(
        () => 'ok',
        (hook) => hook === 'success' && new Promise(() => {}),
      );
      const site = await deploy(storage);
      const call = site.app.call(name);
      await until(() => told().endsWith('success'));
      await site.addNode();
      await site.nodes[0]!.stop({ timeout: '100ms' });

      expect(await call).toBe('ok');
      expect(told()).toBe('before job callback success');
    });
  });

  describe('JR.use', () => {
    test('wraps enqueue and perform, the first added outermost, and carries meta between them', async () => {
      const story: string[] = [];
      const name = define({}, (args, ctx) => (story.push('job'), [args, ctx.queue, ctx.meta]));
      const { app, nodes } = await deploy(storage);
      const around = (label: string) => async (_: unknown, next: () => Promise<any>) => {
        story.push(`<${label}`);
        await next();
        if (label.startsWith('perform')) story.push(`${label}>`);
      };
      for (const n of [1, 2]) app.use({ enqueue: around(`enqueue${n}`) });
      for (const n of [1, 2]) nodes[0]!.reactor.use({ perform: around(`perform${n}`) });
      app.use({
        enqueue: (job, next) => {
          job.args.tenant = job.options.queue = job.meta.trace = 'acme';
          return next();
        },
      });
      const args = { n: 1 };

      expect(await app.call(name, args)).toEqual([{ n: 1, tenant: 'acme' }, 'acme', { trace: 'acme' }]);
      expect(story.join(' ')).toBe('<enqueue1 <enqueue2 <perform1 <perform2 job perform2> perform1>');
      expect(args).toEqual({ n: 1 });
    });

    test('enqueue middleware sees every way in', async () => {
      const seen: string[] = [];
      const name: string = define({}, ({ way }, ctx) => way === 'call' && ctx.enqueue(name, { way: 'job' }));
      const { app, nodes } = await deploy(storage);
      for (const each of [app, nodes[0]!.reactor])
        each.use({ enqueue: (job, next) => (seen.push(job.args.way), next()) });
      await app.call(name, { way: 'call' });
      await app.enqueueMany([{ name, args: { way: 'many' } }]);
      await app.schedule('hourly', name, { way: 'schedule' }, { period: '1h' });
      const flow = app.flow();
      flow.add(name, { way: 'flow' });
      await flow.enqueue();

      expect(seen).toEqual(['call', 'job', 'many', 'schedule', 'flow']);
    });

    test('enqueue middleware refuses a job by throwing, and cannot drop one by accident', async () => {
      const name = define({});
      const { app } = await deploy(storage, { nodes: 0 });
      app.use({ enqueue: ({ args }) => args.refuse && Promise.reject(new Error('over quota')) });

      await expect(app.call(name, { refuse: true })).rejects.toThrow('over quota');
      await expect(app.enqueue(name)).rejects.toThrow('neither called next nor threw');
      expect(await app.monitor().counts()).toMatchObject({ ready: 0 });
    });

    test('a call rejects when middleware answers for a job that could not be stored', async () => {
      const { app } = await deploy(storage, { nodes: 0 });
      app.use({ enqueue: (_, next) => next().catch(() => ({ id: 'set aside', duplicate: false, held: true })) });

      await expect(app.call(define({}), {}, { after: 'soon' })).rejects.toMatchObject({ code: 'INVALID_OPTION' });
    });

    test("perform middleware sees each attempt's result or error, and may throw a verdict", async () => {
      const seen: unknown[] = [];
      const name = define({ backoff: 0 }, ({ hopeless }, { attempt }) => (attempt === 2 && !hopeless ? 'ok' : down()));
      const { app, nodes } = await deploy(storage);
      nodes[0]!.reactor.use({
        async perform(ctx, next) {
          try {
            seen.push(await next());
          } catch (error: any) {
            seen.push(error.message);
            throw ctx.attempt === 2 ? new FatalError('gave up') : error;
          }
        },
      });

      expect(await app.call(name)).toBe('ok');
      await expect(app.call(name, { hopeless: true })).rejects.toThrow('gave up');
      expect(seen).toEqual(['down', 'ok', 'down', 'down']);
    });

    test('perform middleware that forgets to await next does not end the job before its chain', async () => {
      const name = define({ maxAttempts: 1 }, ({ fails }) => sleep(20).then(() => (fails ? down() : 'ok')));
      const { app, nodes } = await deploy(storage);
      nodes[0]!.reactor.use({ perform: (_, next) => void next() });

      expect(await app.call(name)).toBe('ok');
      await expect(app.call(name, { fails: true })).rejects.toThrow('down');
    });
  });

  describe('JR.on', () => {
    test("tells a job's whole story", async () => {
      const name = define({ backoff: '10ms' }, (_, ctx) => {
        if (ctx.attempt === 1 && !ctx.input) return down();
        if (!ctx.input) throw new PauseJob('needs approval');
        ctx.progress(50);
        ctx.measure('rows', 3);
        return 'ok';
      });
      const site = await deploy(storage);
      const heard: unknown[] = [];
      let enqueued: unknown;
      site.app.on('job:enqueued', (event) => (enqueued = event));
      for (const event of ['started', 'retrying', 'paused', 'progress', 'measured', 'completed'] as const)
        site.nodes[0]!.reactor.on(`job:${event}`, (detail) => heard.push({ event, ...detail }));
      const call = site.app.call(name, {}, { id: 'one', queue: 'mail' });
      await site.reaches('one', 'paused');
      await site.app.resume('one', 'approved');
      await call;

      expect(enqueued).toMatchObject({ id: 'one', name, queue: 'mail', duplicate: false });
      expect(heard).toMatchObject([
        { event: 'started', id: 'one', name, queue: 'mail', node: 'node-1', attempt: 1 },
        { event: 'retrying', error: { message: 'down' }, delayMs: 10 },
        { event: 'started', attempt: 2 },
        { event: 'paused', reason: 'needs approval' },
        { event: 'started' },
        { event: 'progress', value: 50 },
        { event: 'measured', label: 'rows', value: 3 },
        { event: 'completed', result: 'ok', runMs: expect.any(Number), waitMs: expect.any(Number) },
      ]);
    });

    test('tells of jobs that fail or are cancelled, and of nodes that come and go', async () => {
      const running = gate();
      const name = define({ maxAttempts: 1 }, ({ fails }) => (fails ? down() : running.opened));
      const site = await deploy(storage, { nodes: 0 });
      const worker = site.reactor({ port: false, distributors: [`127.0.0.1:${site.ports[0]}`] });
      const [atApp, atNode]: string[][] = [[], []];
      for (const event of ['node:connected', 'node:disconnected'] as const)
        site.app.on(event, (node) => atApp!.push(`${event} ${node.name}`));
      for (const event of ['node:started', 'job:failed', 'job:cancelled', 'node:stopped'] as const)
        worker.on(event, () => atNode!.push(event));
      const node = await worker.startNode({ name: 'worker' });
      await rejection(site.app.call(name, { fails: true }));
      const { id } = await site.app.enqueue(name);
      await until(() => node.health().running === 1);
      await site.app.cancel(id);
      await node.stop();

      expect(atNode).toEqual(['node:started', 'job:failed', 'job:cancelled', 'node:stopped']);
      await until(() => atApp!.length === 2);
      expect(atApp).toEqual(['node:connected worker', 'node:disconnected worker']);
    });

    test('a listener that throws or rejects is logged, and one that is removed hears no more', async () => {
      let heard = 0;
      const name = define({}, () => 'ok');
      const { app, nodes, logged } = await deploy(storage);
      const { reactor } = nodes[0]!;
      reactor.on('job:started', () => JSON.parse('{'));
      reactor.on('job:completed', down);
      const remove = reactor.on('job:started', () => heard++);
      expect(await app.call(name)).toBe('ok');
      remove();
      expect(await app.call(name)).toBe('ok');

      expect(heard).toBe(1);
      expect(logged.filter((line) => line.includes('listener'))).toHaveLength(4);
    });
  });

  describe('progress', () => {
    test('reaches onProgress and the monitor while the job runs', async () => {
      const running = gate();
      const value = { done: 1n, at: new Date(5) };
      const name = define({}, (_, { progress }) => (progress(value), running.opened));
      const { app } = await deploy(storage, { nodes: 2 });
      const heard: unknown[] = [];
      const { id } = await app.enqueue(name, {}, { onProgress: (each) => heard.push(each) });
      await until(() => heard.length > 0);

      expect(heard).toEqual([value]);
      expect(await app.monitor().load(id)).toMatchObject({ state: 'running', progress: value });
    });

    test('comes in order, to the right call, and before the result', async () => {
      const name = define({}, async ({ from }, ctx) => {
        for (const n of upTo(20)) {
          ctx.progress(from + n);
          if (n % 7 === 0) await sleep(1);
        }
      });
      const { apps } = await deploy(storage, { apps: 2, nodes: 2, concurrency: 2 });
      const follow = async (n: number) => {
        const heard: unknown[] = [];
        await apps[n % 2]!.call(name, { from: n * 100 }, { onProgress: (value) => heard.push(value) });
        expect(heard).toEqual(upTo(20).map((step) => n * 100 + step));
      };
      await Promise.all(upTo(10).map(follow));
    });

    test('a flood is thinned but ends on its last value, and a feedback that throws is only logged', async () => {
      const name = define({}, (_, ctx) => upTo(20_000).forEach(ctx.progress));
      const { app, logged } = await deploy(storage);
      const heard: unknown[] = [];
      await app.call(name, {}, { onProgress: (value) => heard.push(value) === 1 && JSON.parse('{') });

      expect(heard.length).toBeLessThan(1000);
      expect(heard.at(-1)).toBe(19_999);
      expect(logged.join()).toContain('progress feedback');
    });
  });
});
