import { job, type JobContext, JR } from 'job-reactor';
import { testReactor } from 'job-reactor/testing';
import { describe, expect, test } from 'vitest';
import { z } from 'zod';
import { typeErrors } from '../docs/support.ts';
import { onCleanup, tempProject } from '../support/index.ts';
import { define, freshName } from '../support/rig.ts';

const args = z.object({ n: z.number() });
const options = { defaults: { queue: 'sums', priority: 3 } };
const double = job(freshName(), { ...options, args }, ({ n }) => n * 2);
const slowlyChecked = job(freshName(), { ...options, args: args.refine(async ({ n }) => n > 0) }, ({ n }) => n * 2);

function startKit() {
  const kit = testReactor({ maxAttempts: 1, logLevel: 'silent' });
  onCleanup(() => kit.stop());
  return kit;
}

type Kit = ReturnType<typeof startKit>;
const fromJob = (kit: Kit, use: (ctx: JobContext) => unknown) =>
  Promise.all([JR.call(define((_, ctx) => use(ctx))), kit.drain()]);

const CALLS: Record<string, (kit: Kit, target: typeof double, given: { n: number }) => Promise<unknown>> = {
  enqueueMany: (_, target, given) => JR.enqueueMany([{ name: target, args: given, options: { priority: 1 } }]),
  'flow.add': (_, target, given) => {
    const flow = JR.flow();
    expect(flow.add(target, given, { priority: 1 }).name).toBe(target.name);
    return flow.enqueue();
  },
  'ctx.enqueue': (kit, target, given) => fromJob(kit, (ctx) => ctx.enqueue(target, given, { priority: 1 })),
  'ctx.spawn': (kit, target, given) => fromJob(kit, (ctx) => ctx.spawn(target, given, { priority: 1 })),
};

describe.each(Object.entries(CALLS))('%s, given a definition,', (label, call) => {
  test.each([double, slowlyChecked])("applies its defaults under the call's own options", async (target) => {
    const kit = startKit();
    await call(kit, target, { n: 21 });
    expect(kit.enqueued(target)).toMatchObject([{ args: { n: 21 }, queue: 'sums', priority: 1 }]);
  });

  test('refuses args that do not fit its schema', async () => {
    const kit = startKit();
    await expect(call(kit, double, { n: 'x' as never })).rejects.toMatchObject({ code: 'INVALID_ARGS' });
    expect(kit.enqueued(double)).toEqual([]);
  });

  test('checks an asynchronous schema: at once, or for a spawn on the node', async () => {
    const kit = startKit();
    const isSpawn = label === 'ctx.spawn';
    const code = isSpawn ? 'CHILD_FAILED' : 'INVALID_ARGS';
    await expect(call(kit, slowlyChecked, { n: -1 })).rejects.toMatchObject({ code });
    expect(kit.enqueued(slowlyChecked)).toHaveLength(isSpawn ? 1 : 0);
  });
});

test('enqueueMany names the item that is wrong, and enqueues none', async () => {
  const kit = startKit();
  const enqueuing = JR.enqueueMany([{ name: 'other' }, { name: slowlyChecked, args: { n: -1 } }]);
  await expect(enqueuing).rejects.toThrow(/^jobs\[1\]: the args of/);
  expect(kit.enqueued()).toEqual([]);
});

test('the compiler checks the args of a definition, and takes any with a name', async () => {
  const project = tempProject({
    'main.ts': `
      import { job, type JobContext, JR } from 'job-reactor';
      const greet = job('greet', (args: { name: string }) => args.name);
      const add = job('add', (args: { terms: number[] }) => args.terms.length);
      const tick = job('tick', () => {});
      declare const ctx: JobContext;
      declare const name: string;
      declare const list: Array<{ name: string; args?: unknown }>;
      const flow = JR.flow();

      void JR.enqueueMany([{ name: greet, args: { name: 'Ada' } }, { name: add, args: { terms: [1] } }, { name: tick }, { name, args: 1 }]);
      void JR.enqueueMany(['Ada'].map((each) => ({ name: greet, args: { name: each } })));
      void JR.enqueueMany([...['Ada'].map((each) => ({ name: greet, args: { name: each } })), { name: tick }]);
      flow.add(greet, { name: 'Ada' }, { needs: flow.add(tick) }, (_, result) => result.toUpperCase());
      void ctx.enqueue(greet, { name: 'Ada' }, { priority: 1 });
      ctx.spawn(tick);

      void JR.enqueueMany(list);
      void JR.enqueueMany([]);
      void ctx.enqueue(name, 7);
      ['a', 'b'].forEach((each) => ctx.spawn(each));
      export const first: Parameters<JobContext['spawn']>[0] = 'greet';
      export const fake: Pick<JobContext, 'spawn'> = { spawn: (job: string) => ({ id: job }) };

      // @ts-expect-error
      void JR.enqueueMany([{ name: greet, args: { name: 7 } }]);
      // @ts-expect-error
      void JR.enqueueMany([{ name: greet, args: { terms: [1] } }, { name: add, args: { name: 'Ada' } }]);
      // @ts-expect-error
      void JR.enqueueMany([{ name: greet }]);
      // @ts-expect-error
      void JR.enqueueMany([7].map((each) => ({ name: greet, args: { name: each } })));
      // @ts-expect-error
      flow.add(greet, { nmae: 'Ada' });
      // @ts-expect-error
      flow.add(add, { terms: [] }, {}, (_, result) => result.toUpperCase());
      // @ts-expect-error
      void ctx.enqueue(greet);
      // @ts-expect-error
      ctx.spawn(greet, { name: 7 });`,
  });
  expect(await typeErrors(project, { skipLibCheck: true })).toEqual([]);
});
