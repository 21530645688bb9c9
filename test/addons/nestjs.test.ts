// On real Nest. Decorators are applied by hand here; the package check compiles examples/nestjs, which uses the syntax.
/* oxlint-disable typescript/no-extraneous-class -- Nest knows modules and providers by their classes */
import { setTimeout as sleep } from 'node:timers/promises';
import { Controller, Global, Inject, Injectable, Module, type ModuleMetadata, Scope } from '@nestjs/common';
import { NestFactory, REQUEST } from '@nestjs/core';
import { Test } from '@nestjs/testing';
import { job, jobCallback, type JobContext, JobReactor, JR } from 'job-reactor';
import { Job, JobReactorModule, type JobReactorModuleOptions } from 'job-reactor/nestjs';
import { testReactor } from 'job-reactor/testing';
import { expect, test } from 'vitest';
import { eachStorage, freePort, onCleanup, tempProject, until } from '../support/index.ts';
import { freshName, gate } from '../support/rig.ts';

const QUIET = { port: false, logLevel: 'silent', retryMultiplier: 0 } as const;
const forRoot = (options: JobReactorModuleOptions = {}) => JobReactorModule.forRoot({ ...QUIET, ...options });

/** Puts `@Job` on the method `run`. */
function withJob<Class extends { prototype: object }>(type: Class, name: string, options?: object): Class {
  Job(name, options)(type.prototype, 'run', Object.getOwnPropertyDescriptor(type.prototype, 'run')!);
  return type;
}

const answering = (name: string, answer: unknown, options?: object) =>
  withJob(
    class Answer {
      readonly answer = answer;
      run() {
        return this.answer;
      }
    },
    name,
    options,
  );

async function boot(metadata: ModuleMetadata) {
  class AppModule {}
  Module(metadata)(AppModule);
  // oxlint-disable-next-line typescript/no-unsafe-class-instance-assignment -- Nest declares its options as a class
  const app = await NestFactory.createApplicationContext(AppModule, { logger: false, abortOnError: false });
  let closing: Promise<void> | undefined;
  const close = () => (closing ??= app.close());
  onCleanup(close);
  return { app, jr: app.get(JobReactor), close };
}

eachStorage((storage) => {
  test('the node works only between the last bootstrap and the first destroy', async () => {
    const seen: string[] = [];
    const started = gate();
    class Root {
      constructor(readonly jr: JobReactor) {}
      async onApplicationBootstrap() {
        await this.jr.enqueue('work');
        await sleep(100);
        seen.push('bootstrapped');
      }
      async run() {
        seen.push('job started');
        started.open();
        await sleep(100);
        seen.push('job ended');
      }
      onModuleDestroy() {
        seen.push('destroyed');
      }
    }
    Inject(JobReactor)(Root, undefined, 0);
    const { close } = await boot({ imports: [forRoot(storage.settings)], providers: [withJob(Root, 'work')] });
    await started;
    await close();
    expect(seen).toEqual(['bootstrapped', 'job started', 'job ended', 'destroyed']);
  });

  test('a request-scoped provider gets one instance an attempt, with ctx as its request', async () => {
    const instances: Scoped[] = [];
    class Scoped {
      constructor(readonly request: JobContext) {}
      run(_: unknown, ctx: JobContext) {
        instances.push(this);
        if (ctx.attempt === 1) throw new Error('again');
        return this.request === ctx;
      }
    }
    Injectable({ scope: Scope.REQUEST })(Scoped);
    Inject(REQUEST)(Scoped, undefined, 0);
    class Feature {}
    Module({ providers: [withJob(Scoped, 'scoped')] })(Feature);
    const { jr } = await boot({ imports: [forRoot(storage.settings), Feature] });
    expect(await jr.call('scoped')).toBe(true);
    expect(new Set(instances).size).toBe(2);
  });
});

test('the first live app has JR, and a second has its own reactor, no port and its own jobs', async () => {
  const typed = job(freshName(), () => 'typed');
  const port = await freePort();
  const first = await boot({ imports: [forRoot({ port })], providers: [answering('who', 'first')] });
  const second = await boot({ imports: [forRoot({ port })], providers: [answering('who', 'second')] });
  expect([first.jr === JR, second.jr === JR]).toEqual([true, false]);
  const answers = [await first.jr.call('who'), await second.jr.call('who'), await typed.call()];
  expect(answers).toEqual(['first', 'second', 'typed']);
  expect((await second.jr.startDistributor()).port).toBeUndefined();
});

test("the next app takes JR over, without a closed app's settings or jobs", async () => {
  const first = await boot({ imports: [forRoot({ name: 'old' })], providers: [answering('who', 'first')] });
  await first.close();
  const { jr } = await boot({ imports: [forRoot()], providers: [answering('who', 'next')] });
  expect([jr === JR, await jr.call('who')]).toEqual([true, 'next']);
  expect(jr.nodes()[0]!.name).not.toBe('old');
});

test('the reactor stops after the providers of other global modules', async () => {
  class Audit {
    constructor(readonly jr: JobReactor) {}
    async onApplicationShutdown() {
      await this.jr.enqueue('farewell');
    }
  }
  Inject(JobReactor)(Audit, undefined, 0);
  class Shared {}
  Global()(Shared);
  Module({ providers: [Audit] })(Shared);
  const { jr, close } = await boot({ imports: [Shared, forRoot()] });
  const monitor = jr.monitor();
  await close();
  await expect(monitor.counts()).rejects.toMatchObject({ code: 'STOPPED' });
});

test('jobs are found on controllers, factories, values, transients and parent classes, and aliases add none', async () => {
  const [Web, Made, Value, Transient] = ['web', 'made', 'value', 'transient'].map((name) => answering(name, name));
  Controller()(Web!);
  Injectable({ scope: Scope.TRANSIENT })(Transient!);
  class Child extends answering('inherited', 'inherited') {}
  const { jr } = await boot({
    imports: [forRoot()],
    controllers: [Web!],
    providers: [
      { provide: 'made', useFactory: () => new Made!() },
      { provide: 'value', useValue: new Value!() },
      { provide: 'alias', useExisting: Child },
      { provide: 'nothing', useValue: null },
      Transient!,
      Child,
    ],
  });
  const names = ['web', 'made', 'value', 'transient', 'inherited'];
  expect(await Promise.all(names.map((name) => jr.call(name)))).toEqual(names);
});

test("a job's options and callbacks apply", async () => {
  const name = freshName();
  let attempts = 0;
  jobCallback(name, (_, ctx) => {
    attempts = ctx.attempt;
    throw new Error('no');
  });
  const { jr } = await boot({ imports: [forRoot()], providers: [answering(name, 1, { maxAttempts: 3 })] });
  await expect(jr.call(name)).rejects.toThrow('no');
  expect(attempts).toBe(3);
});

class Config {
  createJobReactorOptions = async () => ({ ...QUIET, node: { name: 'configured' } });
}
class ConfigModule {}
Module({ providers: [Config], exports: [Config] })(ConfigModule);

test.each([
  { imports: [ConfigModule], inject: [Config], useFactory: (config: Config) => config.createJobReactorOptions() },
  { imports: [ConfigModule], useExisting: Config },
  { useClass: Config },
])('forRootAsync takes its options as Nest modules do (%#)', async (options) => {
  const { jr } = await boot({ imports: [JobReactorModule.forRootAsync(options)] });
  await jr.startDistributor();
  await until(() => jr.nodes()[0]?.name === 'configured');
});

test('no job directory is loaded unless one is given', async () => {
  const cwd = process.cwd();
  process.chdir(tempProject({ 'reactor_jobs/broken.js': 'throw new Error("loaded")' }));
  onCleanup(() => process.chdir(cwd));
  await boot({ imports: [forRoot()] });
  await expect(boot({ imports: [forRoot({ jobDirectory: 'reactor_jobs' })] })).rejects.toThrow(/broken\.js: loaded/);
});

test("with node false nothing runs, until the test kit runs a testing module's jobs", async () => {
  const kit = testReactor();
  onCleanup(() => kit.stop());
  const metadata = { imports: [forRoot({ node: false })], providers: [answering('who', 'tested')] };
  const app = await (await Test.createTestingModule(metadata).compile()).init();
  onCleanup(() => app.close());
  await app.get(JobReactor).enqueue('who');
  expect(JR.nodes()).toEqual([]);
  expect(await kit.drain()).toMatchObject([{ name: 'who', result: 'tested' }]);
});

test.each<[string, () => ModuleMetadata, RegExp]>([
  ['defer', () => ({ providers: [answering('a', 1, { defer: true })] }), /@Job\("a"\)\.defer: a thread/],
  ['a name used twice', () => ({ providers: [answering('a', 1), answering('a', 2)] }), /twice: at Answer\.run in AppM/],
  ['the name of a job()', () => ({ providers: [answering(job(freshName(), () => 1).name, 1)] }), /defined twice/],
  ['a misspelt setting', () => ({ imports: [forRoot({ node: { concurency: 1 } as never })] }), /node\.concurency/],
  ['two forRoot', () => ({ imports: [forRoot(), forRoot()] }), /imports it twice/],
])('an app with %s fails to start, and leaves JR free', async (_, metadata, message) => {
  await expect(boot({ imports: [forRoot()], ...metadata() })).rejects.toThrow(message);
  expect((await boot({ imports: [forRoot()] })).jr).toBe(JR);
});

test('the failure hook of a @Job method hears of an expiry', async () => {
  const name = freshName();
  const codes: unknown[] = [];
  const failure = (_: unknown, __: unknown, error: any) => void codes.push(error.code);
  const { jr } = await boot({ imports: [forRoot()], providers: [answering(name, 1, { hooks: { failure } })] });
  await jr.monitor().pauseQueue('default');
  await jr.enqueue(name, {}, { expiresIn: '1ms' });
  await expect.poll(() => codes).toEqual(['JOB_EXPIRED']);
});
