import { symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { job, jobErrback, JR, service } from 'job-reactor';
import { beforeEach, describe, expect, test } from 'vitest';
import { z } from 'zod';
import { failureOf, freshName, untilState } from '../support/rig.ts';
import { eachStorage, onCleanup, ROOT, spawnScript, tempProject, until } from '../support/index.ts';

eachStorage((storage) => {
  describe('a typed definition', () => {
    beforeEach(async () => {
      JR.configure({ ...storage.settings, port: false, logLevel: 'silent', retryMultiplier: 0 });
      onCleanup(() => JR.stop());
      await JR.startNode();
    });

    test("sends the schema's input, and gives the handler its output, once on each attempt", async () => {
      const args = z.object({ n: z.string().transform((text) => Number(text) + 1), size: z.number().default(64) });
      const typed = job(freshName(), { args }, (given, { attempt }) =>
        attempt === 1 ? Promise.reject(new Error('again')) : given,
      );
      const errbackSaw: unknown[] = [];
      jobErrback(typed.name, ({ n }) => errbackSaw.push(n));
      expect(await typed.call({ n: '1' }, { id: 'x', keep: 60 })).toEqual({ n: 2, size: 64 });
      expect([(await JR.monitor().load('x'))!.args, errbackSaw]).toEqual([{ n: '1' }, [2]]);
    });

    test('rejects bad args at enqueue; sent by name, they fail on the node without a retry', async () => {
      let runs = 0;
      const typed = job(freshName(), { args: z.object({ user: z.object({ url: z.url() }) }) }, () => runs++);
      const bad = { user: { url: 'nowhere' } };
      const mismatch = { code: 'INVALID_ARGS', message: expect.stringContaining('args.user.url') };
      await expect(typed.enqueue(bad, { id: 'x' })).rejects.toMatchObject(mismatch);
      expect(await JR.monitor().load('x')).toBeUndefined();
      await expect(JR.call(typed.name, bad, { id: 'x' })).rejects.toMatchObject(mismatch);
      expect([(await untilState(JR, 'x', 'failed')).attempt, runs]).toEqual([1, 0]);
    });

    test('takes any Standard Schema, an asynchronous one too, and captures the args at once', async () => {
      const validate = async (value: any) => (value.n > 0 ? { value } : { issues: [{ message: 'too low' }] });
      const typed = job(freshName(), { args: { '~standard': { validate } } }, (args: any) => args.n);
      const args = { n: 1 };
      const result = typed.call(args);
      args.n = 0;
      expect(await result).toBe(1);
      expect((await failureOf(typed.call(args))).message).toContain('too low');
    });

    test('applies its defaults, which the options of a call override', async () => {
      const typed = job(freshName(), { defaults: { queue: 'mail', priority: 2, after: '1h' } }, () => {});
      const runAt = new Date('2999-01-01T00:00Z');
      const { id } = await typed.enqueue({}, { priority: 5, queue: undefined, runAt });
      expect(await JR.monitor().load(id)).toMatchObject({ queue: 'mail', priority: 5, runAt });
    });

    test('sends both feedbacks', async () => {
      const typed = job(freshName(), { maxAttempts: 1 }, ({ ok }) => ok || Promise.reject(new Error('no')));
      const heard: unknown[] = [];
      const note = (_: unknown, outcome: unknown) => heard.push(outcome);
      await typed.enqueue({ ok: 'yes' }, {}, note);
      await typed.enqueue({}, {}, undefined, note);
      await until(() => heard.length === 2);
      expect(heard).toEqual(['yes', new Error('no')]);
    });

    test('of a service sends only the arguments, and calls the method on the object', async () => {
      class Mailer {
        readonly #from = 'us';
        deliver(to: string, at: Date) {
          return [this.#from, to, at];
        }
      }
      const name = freshName('mailer');
      const mailer = service(name, new Mailer());
      const { id } = await mailer.later({ keep: 60 }).deliver('ada', new Date(1));
      expect(await JR.result(id)).toEqual(['us', 'ada', new Date(1)]);
      const stored = await JR.monitor().load(id);
      expect([stored!.name, stored!.args]).toEqual([`${name}.deliver`, { args: ['ada', new Date(1)] }]);
    });
  });
});

// Each @ts-expect-error fails the check if its line is accepted.
const SAMPLE = `
import { allOf, anyOf, job, jobCallback, jobErrback, JR, JobReactor, JobReactorError, service } from 'job-reactor';
import { z } from 'zod';

type Same<A, B> = (<T>() => T extends A ? 1 : 2) extends <T>() => T extends B ? 1 : 2 ? true : false;
const typeOf = <Actual>(_: Actual) => ({ is<Wanted>(..._: Same<Actual, Wanted> extends true ? [] : [never]) {} });
// @ts-expect-error any is not a number
typeOf(JSON.parse('1')).is<number>();

job('untyped', async (args, ctx) => { args.greeting = \`Hello \${args.name}\`; ctx.log.info({ a: 1 }, 'hi'); });
jobCallback('untyped', 'shout', (args) => { args.greeting += '!'; });
jobErrback('untyped', (args, ctx) => ctx.log.warn(args.error));
await JR.enqueue('untyped', { name: 'Ada' }, { after: 20 }, (args) => args.greeting, (args, error) => error.message);

const resize = job('resize', { args: z.object({ url: z.url(), width: z.string().transform(Number).default(64) }), maxAttempts: 3 }, async (args, ctx) => {
  typeOf(args).is<{ url: string; width: number }>();
  typeOf(await ctx.step('measure', async () => new Date())).is<Date>();
  return { width: args.width };
});
typeOf(await resize.call({ url: 'u', width: '5' })).is<{ width: number }>();
await resize.enqueue({ url: 'u' }, { after: '1m' }, (args, result) => {
  typeOf(args.url).is<string>();
  typeOf(result).is<{ width: number }>();
}, (args, error) => typeOf(error).is<Error>());
// @ts-expect-error the input is a string
await resize.call({ url: 'u', width: 5 });
// @ts-expect-error the args are needed
await resize.enqueue();
// @ts-expect-error a misspelt option
await resize.enqueue({ url: 'u' }, { afer: 1 });

interface Pair { a: number; b: number }
const add = job('add', ({ a, b }: Pair) => a + b);
const hooked = job('hooked', { hooks: { before: (args) => typeOf(args.a).is<number>() }, args: z.object({ a: z.number() }) }, () => {});
const retried = job('retried', { maxAttempts: 2, backoff: (attempt) => attempt * 2 }, ({ a }: Pair) => String(a));
typeOf(await add.call({ a: 1, b: 2 })).is<number>();
typeOf(await retried.call({ a: 1, b: 2 })).is<string>();
// @ts-expect-error b is missing
await add.call({ a: 1 });
typeOf(await job('ping', () => 'pong' as const).call()).is<'pong'>();

declare module 'job-reactor' {
  interface Jobs {
    greet: { args: { name: string }; result: string };
    resize: typeof resize;
  }
}
typeOf(await JR.call('greet', { name: 'Ada' })).is<string>();
typeOf(await new JobReactor().call('resize', { url: 'u' })).is<{ width: number }>();
await JR.enqueue('greet', { name: 'Ada' }, {}, (args, result) => typeOf(result).is<string>());
// @ts-expect-error the name is a string
await JR.enqueue('greet', { name: 1 });
// @ts-expect-error the url is missing
await JR.call('resize', {});
// @ts-expect-error the args are needed
await JR.enqueue('greet');
// @ts-expect-error the args are needed
await JR.call('resize');
await JR.enqueue('untyped');
await JR.enqueue(String('any name'), [1]);

const flow = JR.flow();
const first = flow.add('untyped');
flow.add('greet', { name: 'Ada' }, { needs: [first, anyOf(first, allOf())], runOnFailure: true });
// @ts-expect-error the name is a string
flow.add('greet', { name: 1 });
// @ts-expect-error the args are needed
flow.add('greet');
// @ts-expect-error an id is not a reference
flow.add('untyped', {}, { needs: first.id });
// @ts-expect-error a flow cannot recur
flow.add('untyped', {}, { period: 5 });

const mailer = service('mailer', { from: 'us', deliver: (to: string, copies: number) => to.repeat(copies) });
typeOf((await mailer.later().deliver('ada', 2)).id).is<string>();
// @ts-expect-error the arguments are swapped
await mailer.later().deliver(2, 'ada');
// @ts-expect-error not a method
mailer.later().from;

JR.on('job:failed', ({ error }) => error instanceof JobReactorError && error.code === 'JOB_TIMEOUT');
// @ts-expect-error not an event
JR.on('failed', () => {});
// @ts-expect-error a misspelt setting
JR.configure({ maxAtempts: 3 });
`;

test("a user's project type-checks, and its mistakes do not", async () => {
  const compilerOptions = { strict: true, module: 'nodenext', target: 'es2022', noEmit: true, types: ['node'] };
  const cwd = tempProject({ 'sample.ts': SAMPLE, 'tsconfig.json': JSON.stringify({ compilerOptions }) });
  symlinkSync(join(ROOT, 'node_modules/@types'), join(cwd, 'node_modules/@types'), 'junction');
  const tsc = spawnScript(join(ROOT, 'node_modules/typescript/bin/tsc'), [], { cwd });
  expect([(await tsc.exited).code, tsc.output]).toEqual([0, '']);
});
