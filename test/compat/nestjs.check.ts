// examples/nestjs, compiled by its own TypeScript and run against the packed package.
import { cpSync, readdirSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, expect, test } from 'vitest';
import { ROOT, tempDir, TestProcess } from '../support/index.ts';

async function npm(cwd: string, ...args: string[]) {
  const quietly = ['--loglevel=warn', '--prefer-offline', '--no-audit', '--no-fund', '--no-update-notifier'];
  const child = new TestProcess('npm', [...args, ...quietly], { cwd, env: { npm_config_local_prefix: undefined } });
  expect((await child.exited).code, child.output).toBe(0);
  return child.output;
}

let tarball: string;
beforeAll(async () => {
  const folder = tempDir();
  await npm(ROOT, 'pack', '--pack-destination', folder);
  tarball = join(folder, readdirSync(folder)[0]!);
});

test.each([
  [11, 'commonjs'],
  [12, 'module'],
])('the example runs on Nest %i, as "type": "%s"', async (major, type) => {
  const app = tempDir();
  for (const path of ['package.json', 'tsconfig.json', 'src']) {
    cpSync(join(ROOT, 'examples/nestjs', path), join(app, path), { recursive: true });
  }
  await npm(
    app,
    'pkg',
    'set',
    `type=${type}`,
    ...['common', 'core'].map((name) => `dependencies.@nestjs/${name}=${major}`),
  );
  const installLog = await npm(app, 'install', tarball);
  // A dependency of Nest 12 itself asks for Node 22.
  if (major === 11) expect(installLog).not.toMatch(/EBADENGINE/);

  const output = await npm(app, 'start');
  expect(output.split('\n').filter((line) => /^\w/.test(line) && !line.startsWith('npm'))).toEqual([
    'smtp: connected',
    'smtp: sent a welcome to ada@example.com',
    'delivered on attempt 2',
    'smtp: closed',
  ]);
});
