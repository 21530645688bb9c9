// The package as users get it, in empty folders outside the checkout. See scripts/package-checks.config.mjs.
import { cpSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { beforeAll, describe, expect, test } from 'vitest';
import { ENTRIES, ownPort, quickStart, read, terminal, typeErrors } from '../docs/support.ts';
import { ROOT, spawnScript, startRedis, tempDir, until } from '../support/index.ts';
import { npm, pack, run, write } from './packed.ts';

const manifest = JSON.parse(read('package.json'));
const { files, node: nodeLine, app: appLine } = quickStart();

async function greets(project: string, app: string, variables = {}) {
  const env = { ...variables, ...(await ownPort()) };
  const [node, running] = [terminal(nodeLine, project, env), terminal(app, project, env)];
  await until(() => running.exit ?? node.exit, { timeout: 120_000 }).catch(() => {});
  expect(running.exit, node.output + running.output).toEqual({ code: 0, signal: null });
  expect(running.stdout).toMatch(/^Hello, Ada!$/m);
  expect(running.stderr).toBe('');
}

describe('the tarball', () => {
  let tarball: string;
  let project: string;
  let installLog: string;

  beforeAll(async () => {
    tarball = await pack();
    project = write(tempDir(), { ...files, 'package.json': '{}' });
    // At the versions that we test with: a peer's newest may ask for a newer Node than we do.
    const peers = Object.keys(manifest.peerDependencies).map((name) => `${name}@${manifest.devDependencies[name]}`);
    installLog = await npm(project, 'install', tarball, ...peers);
  });

  /** Another app, which finds the package in the folder above it. */
  const appWith = (name: string, contents: Record<string, string>) => write(join(project, name), contents);

  test('installs with no engine warning', () => {
    expect(installLog).not.toMatch(/EBADENGINE|Unsupported engine/i);
  });

  test('holds only the built code, its types, the README and the licence', async () => {
    const paths = (await run(ROOT, 'tar', '-tzf', tarball))
      .trim()
      .replaceAll(/^package\//gm, '')
      .split('\n');
    const built = /^dist\/.*(?<!\.(test|spec))\.(c?js|d\.ts)$/;
    expect(paths.filter((path) => !built.test(path)).toSorted()).toEqual([
      'LICENSE',
      'README.md',
      'dist/cjs/package.json',
      'package.json',
    ]);
  });

  test('imports every dependency that it declares, and no other package', () => {
    const dist = join(project, 'node_modules/job-reactor/dist');
    const imported = readdirSync(dist, { recursive: true, encoding: 'utf8' })
      .filter((path) => path.endsWith('.js') && !/^cjs\/|\.generated\./.test(path))
      .map((path) => readFileSync(join(dist, path), 'utf8').replaceAll(/^\s*(\/\/|\/?\*).*/gm, ''))
      .flatMap((code) => [
        ...code.matchAll(/(?:\bfrom |\bimport\(|meta\.url\)\(|requireInstalled\()['"]((?:@[\w-]+\/)?[\w-]+)[/'"]/g),
      ])
      .map(([, name]) => name);
    expect(new Set(imported)).toEqual(new Set(Object.keys({ ...manifest.dependencies, ...manifest.peerDependencies })));
  });

  test('has types that name no package but its dependencies and peers', () => {
    const types = join(project, 'node_modules/job-reactor/dist/types');
    const named = readdirSync(types, { recursive: true, encoding: 'utf8' })
      .filter((path) => path.endsWith('.d.ts'))
      .map((path) => readFileSync(join(types, path), 'utf8').replaceAll(/^\s*\/?\*.*/gm, ''))
      .flatMap((code) => code.match(/(?<=(?:\bfrom |\bimport\()['"])(?:@[\w-]+\/)?[\w-]+(?=[/'"])/g) ?? []);
    expect(Object.keys({ ...manifest.dependencies, ...manifest.peerDependencies })).toEqual(
      expect.arrayContaining(named),
    );
  });

  test('is clean by publint', async () => {
    const { publint } = await import('publint');
    const { messages } = await publint({ pack: { tarball: new Uint8Array(readFileSync(tarball)).buffer } });
    expect(messages).toEqual([]);
  });

  test('runs the quick start on memory', () => greets(project, appLine));

  test('runs the quick start on Redis', async () => greets(project, appLine, { JR_STORAGE: (await startRedis()).url }));

  test('runs it from CommonJS', async () => {
    const app = appWith('commonjs', {
      'reactor_jobs/greet.js': "require('job-reactor').job('greet', ({ name }) => `Hello, ${name}!`);",
      'app.js': `const { JR } = require('job-reactor');
        JR.call('greet', { name: 'Ada' }).then(console.log).then(() => JR.stop());`,
    });
    await greets(app, 'node app.js');
  });

  test.each(['module', 'commonjs'])('runs it from TypeScript compiled for "type": "%s", on a thread', async (type) => {
    const app = appWith(`typescript-${type}`, {
      'package.json': JSON.stringify({ type }),
      'reactor_jobs/greet.ts': `import { job } from 'job-reactor';
        export const greet = job('greet', { defer: true }, (args: { name: string }) => 'Hello, ' + args.name + '!');`,
      'app.ts': `import { JR } from 'job-reactor';
        import { greet } from './reactor_jobs/greet.js';
        // @ts-expect-error -- the args are typed
        export const misuse = () => greet.call({ name: 7 });
        void greet.call({ name: 'Ada' }).then((text: string) => console.log(text)).then(() => JR.stop());`,
    });
    expect(await typeErrors(app, { noEmit: false, rootDir: '.', outDir: 'out' })).toEqual([]);
    await greets(app, 'node out/app.js');
  });

  test.each([
    ['import', 'main.mjs', (entry: string) => `Object.keys(await import('${entry}')).length`],
    ['require', 'main.cjs', (entry: string) => `Object.keys(require('${entry}')).length`],
  ])('has every entry load by %s', async (name, file, count) => {
    const cwd = appWith(name, { [file]: `console.log(JSON.stringify([${ENTRIES.map(count).join()}]));` });
    const script = spawnScript(file, [], { cwd });
    await script.exited;
    expect(script.stderr).toBe('');
    expect((JSON.parse(script.stdout) as number[]).map((exported) => exported > 0)).toEqual(ENTRIES.map(() => true));
  });

  // Without skipLibCheck, so that a declaration which needs a package that users lack is found.
  test.each([
    ['ESM', 'main.mts', { module: 'nodenext' }],
    ['CommonJS', 'main.cts', { module: 'nodenext' }],
    ['a bundler', 'main.ts', { module: 'preserve', moduleResolution: 'bundler' }],
  ])('has types for every entry, seen from %s', async (_, file, options) => {
    const imports = ENTRIES.map((entry, index) => `export * as entry${index} from '${entry}';`);
    const typedByName = `import { JR } from 'job-reactor';
      declare module 'job-reactor' {
        interface Jobs { greet: { args: { name: string }; result: string } }
      }
      // @ts-expect-error -- the name is a string
      void JR.call('greet', { name: 7 });`;
    const app = appWith(`types-${file}`, { [file]: [...imports, typedByName].join('\n') });
    expect(await typeErrors(app, { ...options, skipLibCheck: false })).toEqual([]);
  });

  test.each(Object.keys(manifest.bin))('has the command %s', async (command) => {
    const version = terminal(`npx ${command} --version`, project, {});
    await version.exited;
    expect(version.output.trim()).toBe(manifest.version);
  });
});

test('a git URL builds as it installs, with no engine warning, and runs the quick start', async () => {
  // A commit of the files as they are now, whatever the checkout has committed.
  const repository = tempDir();
  const identity = ['user.name=test', 'user.email=test@example.com', 'commit.gpgsign=false'];
  const git = (...args: string[]) =>
    run(
      ROOT,
      'git',
      ...identity.flatMap((each) => ['-c', each]),
      `--git-dir=${repository}/.git`,
      '--work-tree=.',
      ...args,
    );
  await run(repository, 'git', 'init');
  await git('add', '--all');
  await git('commit', '--no-verify', '--message=Snapshot');

  const project = write(tempDir(), { ...files, 'package.json': '{}' });
  expect(await npm(project, 'install', `git+${pathToFileURL(repository).href}`)).not.toMatch(/EBADENGINE/);
  await greets(project, appLine);
});

describe.each(['.', 'bench'])('the lock file in %s', (folder) => {
  test('lists only packages that support this Node', async () => {
    const copy = tempDir();
    for (const file of ['package.json', 'package-lock.json']) cpSync(join(ROOT, folder, file), join(copy, file));
    expect(await npm(copy, 'ci', '--dry-run', '--ignore-scripts', '--engine-strict')).not.toMatch(/EBADENGINE/);
  });

  test('names no registry', () => {
    expect(read(join(folder, 'package-lock.json'))).not.toContain('"resolved"');
  });
});
