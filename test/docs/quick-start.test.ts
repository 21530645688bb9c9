import { mkdirSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { ownPort, quickStart, terminal } from './support.ts';
import { eachStorage, ROOT, tempProject } from '../support/index.ts';

const { files, node: nodeLine, app: appLine } = quickStart();

function installedProject() {
  const project = tempProject({ ...files, 'package.json': '{}' });
  mkdirSync(join(project, 'node_modules/.bin'));
  symlinkSync(join(ROOT, 'dist/cli/jr-node.js'), join(project, 'node_modules/.bin/jr-node'));
  return project;
}

eachStorage((storage) => {
  test("the README's quick start greets and exits, with the node started first", async () => {
    const [project, env] = [installedProject(), { ...storage.env, ...(await ownPort()) }];
    const started = await terminal(nodeLine, project, env).waitForLog('node started');
    expect(started).toMatchObject({ node: 'worker_1', storage: storage.redis ? 'shared' : 'memory' });

    const app = terminal(appLine, project, env);
    expect(await app.exited).toEqual({ code: 0, signal: null });
    expect(app.stdout).toMatch(/^Hello, Ada!$/m);
    expect(app.stderr).toBe('');
  });

  test('with the app started first, it says how to start a node, and greets once there is one', async () => {
    const [project, env] = [installedProject(), { ...storage.env, ...(await ownPort()) }];
    const app = terminal(appLine, project, env);
    await app.waitForLog(
      /the job "greet" waits, since no node is running; start one with "npx jr-node --name worker_1/,
    );

    terminal(nodeLine, project, env);
    expect(await app.exited).toEqual({ code: 0, signal: null });
    expect(app.stdout).toMatch(/^Hello, Ada!$/m);
  });
});
