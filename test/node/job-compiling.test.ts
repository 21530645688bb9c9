// Job files compile as the app's tsconfig says. Each project is loaded by a real `jr-node`.
import { rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { JobReactor } from 'job-reactor';
import { beforeAll, describe, expect, test } from 'vitest';
import { freePort, onCleanup, ROOT, spawnScript, startJrNode, tempProject } from '../support/index.ts';

const tsconfig = (compilerOptions: object) => JSON.stringify({ compilerOptions });

function projectWith(files: Record<string, string>) {
  const cwd = tempProject(files);
  for (const name of ['preact', 'reflect-metadata']) {
    symlinkSync(join(ROOT, 'node_modules', name), join(cwd, 'node_modules', name), 'junction');
  }
  return cwd;
}

async function appWithNode(cwd: string) {
  const port = await freePort();
  const app = new JobReactor({ port, logLevel: 'silent' });
  onCleanup(() => app.stop());
  await app.startDistributor();
  const node = await startJrNode(['--distributor', `127.0.0.1:${port}`], { cwd });
  return { app, node };
}

const ENTITY = `import 'reflect-metadata';
  import { type Shape, Address, Other } from './address';
  const Column = (): PropertyDecorator => () => {};
  export class User {
    @Column() name!: string;
    @Column() address!: Address;
    @Column() shape!: Shape;
    @Column() other!: Other;
    size = this.given.length;
    constructor(private given = 'four') {}
  }`;

const THROWER = `const logged = (options: object) => (...args: any[]): any => {};
  interface Unused {
    field: string;
  }

  export class Thrower {
    @logged({ a: 1, b: 2, c: [1, 2, 3] })
    first() {
      throw new Error('on line 9');
    }

    @logged({ a: 1, b: 2, c: [1, 2, 3] })
    second(
      unused?: Unused,
    ) {
      return String(\`a
        b\`,
        JSON.parse('on line 18'),
      );
    }

    last = [1, 2, 3].map((each) => each * 2);
  }`;

const DOUBLED = `const double = (method: any, context: any) =>
    context.kind === 'method' ? function (this: unknown) { return 2 * method.call(this); } : undefined;
  export class Answer { @double value() { return 21; } accessor count = 3; }`;

describe('in one project with a tsconfig in each package', () => {
  let app: JobReactor;

  beforeAll(async () => {
    const cwd = projectWith({
      'tsconfig.json': `{ "extends": "./base.json", /* a comment */ "compilerOptions": { "target": "es2022", }, }`,
      'base.json': tsconfig({ paths: { '@/*': ['./src/*'] }, jsx: 'preserve', jsxImportSource: 'preact' }),
      'jr.config.ts': `import { nodeName } from '@/names'; export default { name: nodeName };`,
      'src/names.ts': `export const nodeName: string = 'aliased';`,
      'src/answer.ts': DOUBLED,
      'src/thrower.ts': THROWER,
      'src/mail.tsx': `export const mail = (name: string) => <p class="greeting">Hello, {name}</p>;`,
      'orm/tsconfig.json': JSON.stringify({ files: [], references: [{ path: './tsconfig.lib.json' }] }),
      'orm/tsconfig.lib.json': tsconfig({
        target: 'es2021',
        experimentalDecorators: true,
        emitDecoratorMetadata: true,
      }),
      'orm/address.ts': 'export class Address {} export interface Shape {} export interface Other {}',
      'orm/user.ts': ENTITY,
      'orm/thrower.ts': THROWER,
      'reactor_jobs/jobs.ts': `import { job } from 'job-reactor';
        import { Answer } from '@/answer';
        import { mail } from '@/mail';
        import { mail as sameMail } from '../src/mail.js';
        import { Thrower as standard } from '@/thrower.js';
        import { Thrower as legacy } from '../orm/thrower';
        import { User } from '../orm/user';
        const typeOf = (field: string) => Reflect.getMetadata('design:type', User.prototype, field).name;
        job('node', (_, ctx) => ctx.node);
        job('answer', () => [new Answer().value(), new Answer().count]);
        job('mail', () => ({ type: mail('Ada').type, props: mail('Ada').props, isSame: mail === sameMail }));
        job('entity', () => ({ types: ['name', 'address', 'shape', 'other'].map(typeOf), user: { ...new User() } }));
        job('throw', { maxAttempts: 1 }, ({ kind, method }) => new ({ standard, legacy })[kind]()[method]());`,
      'reactor_jobs/plain.js': `import { job } from 'job-reactor';
        import { nodeName } from '../src/names';
        job('plain', () => [nodeName, __dirname]);`,
    });
    ({ app } = await appWithNode(cwd));
  });

  test('the settings file can use `paths`', async () => {
    expect(await app.call('node')).toBe('aliased');
  });

  describe.each([false, true])('with defer: %s', (defer) => {
    test('a standard decorator and `accessor` work', async () => {
      expect(await app.call('answer', {}, { defer })).toEqual([42, 3]);
    });

    test('a .tsx file is imported by an alias or as .js', async () => {
      const props = { class: 'greeting', children: ['Hello, ', 'Ada'] };
      expect(await app.call('mail', {}, { defer })).toEqual({ type: 'p', props, isSame: true });
    });

    test('legacy decorators get metadata, and fields follow the target', async () => {
      expect(await app.call('entity', {}, { defer })).toStrictEqual({
        types: ['String', 'Address', 'Object', 'Object'],
        user: { given: 'four', size: 4 },
      });
    });

    test('JavaScript may leave out extensions and use __dirname', async () => {
      expect(await app.call('plain', {}, { defer })).toEqual(['aliased', expect.stringMatching(/reactor_jobs$/)]);
    });
  });

  test.each([
    ['standard', 'first', 9],
    ['standard', 'second', 18],
    ['legacy', 'first', 9],
    ['legacy', 'second', 18],
  ])('a stack keeps its line under %s decorators, in the %s method', async (kind, method, line) => {
    const error = await app.call('throw', { kind, method }).catch((thrown) => thrown);
    expect(/thrower\.ts:(\d+)/.exec(error.stack)?.[1]).toBe(String(line));
  });
});

/** Loads the job directory in a process of its own, and prints `expression`. */
async function afterLoading(cwd: string, expression: string) {
  const loader = JSON.stringify(join(ROOT, 'dist/node/definitions/loader.js'));
  writeFileSync(
    join(cwd, 'load.mjs'),
    `const { loadJobs, importedFiles } = await import(${loader});
    const error = await loadJobs('reactor_jobs').catch((error) => error.message);
    console.log(JSON.stringify(${expression}));`,
  );
  const script = spawnScript('load.mjs', [], { cwd });
  expect((await script.exited).code, script.output).toBe(0);
  return { value: JSON.parse(script.stdout), stderr: script.stderr };
}

test('decorators are legacy ones without a usable tsconfig, and the cache follows a change to it', async () => {
  const cwd = projectWith({
    'reactor_jobs/count.ts': `const count = (...args: unknown[]) => { globalThis.given = args.length; };
      class Counted { @count method() {} }`,
  });
  const load = () => afterLoading(cwd, 'error ?? given');
  expect((await load()).value).toBe(3);
  writeFileSync(join(cwd, 'tsconfig.json'), tsconfig({}));
  expect((await load()).value).toBe(2);
  writeFileSync(join(cwd, 'tsconfig.json'), tsconfig({ experimentalDecorators: true }));
  expect((await load()).value).toBe(3);
  rmSync(join(cwd, 'node_modules/.cache'), { recursive: true });
  writeFileSync(join(cwd, 'tsconfig.json'), '{ "extends": "@company/not-installed" }');
  expect(await load()).toEqual({ value: 3, stderr: expect.stringContaining('@company/not-installed') });
});

test('a syntax error names its line, and the files that the job files import are known all the same', async () => {
  const cwd = projectWith({
    'tsconfig.json': tsconfig({ paths: { '~/*': ['./lib/*'] } }),
    'reactor_jobs/a.js': `import 'job-reactor'; import 'node:fs'; import '../lib/native.js';`,
    'reactor_jobs/b.ts': `import '~/broken';`,
    'lib/native.js': `export * from './deep.js';`,
    'lib/deep.js': 'export {};',
    'lib/broken.tsx': `import './behind.js';\nconst a = <p>{1 +}</p>;`,
    'lib/behind.ts': '',
    'lib/unused.ts': '',
  });
  const { value } = await afterLoading(cwd, '{ error, files: importedFiles().toSorted() }');
  expect(value.error).toMatch(/^cannot load reactor_jobs\/b\.ts: .*broken\.tsx:2:/);
  const files = [
    'lib/behind.ts',
    'lib/broken.tsx',
    'lib/deep.js',
    'lib/native.js',
    'reactor_jobs/a.js',
    'reactor_jobs/b.ts',
  ];
  expect(value.files).toEqual(files.map((file) => join(cwd, file)));
});
