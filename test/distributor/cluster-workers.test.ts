// An app under `node:cluster`, which is also how PM2 runs several instances.
import { expect, test } from 'vitest';
import { freePort, spawnScript, startRedis, tempProject, until } from '../support/index.ts';
import { define, range, startNode } from '../support/rig.ts';

const APP = `
  import cluster from 'node:cluster';
  if (cluster.isPrimary) for (let n = 0; n < 4; n++) cluster.fork();
  else {
    const { job, JR } = await import('job-reactor');
    const [name, mode] = process.argv.slice(2);
    if (mode === 'own node') {
      job(name, () => 'ran');
      await JR.startNode();
    }
    const msg = await JR.call(name).catch((error) => error.code + ': ' + error.message);
    console.log(JSON.stringify({ msg }));
  }`;

const name = define(() => 'ran');

async function outcomes(port: number, env = {}, mode = '') {
  const cwd = tempProject({ 'app.js': APP });
  const app = spawnScript('app.js', [name, mode], { cwd, env: { JR_PORT: `${port}`, JR_LOG_LEVEL: 'silent', ...env } });
  await until(() => app.logs.length === 4, { timeout: 30_000 });
  return app.logs.map(({ msg }) => msg).toSorted();
}

const ALL_RAN = range(4).map(() => 'ran');

test('on memory, the workers that no node can reach reject, and say what to set', async () => {
  const port = await freePort();
  await startNode({ distributors: `127.0.0.1:${port}` });
  const refusal = expect.stringMatching(/^LISTEN_FAILED: .*PM2, set storage .* Redis .*--listen .*nodes/);
  expect(await outcomes(port)).toEqual([refusal, refusal, refusal, 'ran']);
});

test('on memory, all run their jobs on a node that listens', async () => {
  const node = await startNode({ listen: '127.0.0.1:0' });
  expect(await outcomes(await freePort(), { JR_NODES: node.address })).toEqual(ALL_RAN);
});

test('on memory, all run their jobs if each has a node of its own', async () => {
  expect(await outcomes(await freePort(), {}, 'own node')).toEqual(ALL_RAN);
});

test('on Redis, all run their jobs, though they were given one port', async () => {
  const { url } = await startRedis();
  await startNode({ storage: url });
  expect(await outcomes(await freePort(), { JR_STORAGE: url })).toEqual(ALL_RAN);
});
