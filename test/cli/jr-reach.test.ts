// `jr` gets to the jobs by every way that an app can be set up.
import { symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { Cluster, Redis } from 'ioredis';
import { expect, test } from 'vitest';
import { createAuthority } from '../support/certificates.ts';
import { runJr, startApp } from './support.ts';
import { onCleanup, ROOT, startCluster, startRedis } from '../support/index.ts';

async function expectToReach(settings: object, config: string) {
  const source = `import { Cluster, Redis } from 'ioredis'; export default ${config};`;
  const { app, options } = await startApp(settings, { 'jr.config.js': source });
  symlinkSync(join(ROOT, 'node_modules/ioredis'), join(options.cwd, 'node_modules/ioredis'), 'junction');
  const jr = (...args: string[]) => runJr(args, { ...options, env: { JR_PORT: options.env.JR_PORT } });
  await app.enqueue('echo', {}, { id: 'from-app' });

  expect(await jr('enqueue', 'echo', '{}')).toMatchObject({ code: 0 });
  expect(await jr('cancel', 'from-app')).toMatchObject({ code: 0 });
  expect(JSON.parse((await jr('stats', '--json')).stdout).counts).toMatchObject({ ready: 1 });
  expect(await app.monitor().list({ state: 'ready' })).toMatchObject({
    jobs: [{ id: expect.not.stringMatching('from-app') }],
  });
}

test('an app with a secret and TLS', async () => {
  const { ca, issue } = createAuthority('authority');
  const secret = 'a word that only the two ends know';
  await expectToReach({ secret, tls: issue('app') }, JSON.stringify({ secret, tls: { ca } }));
});

test('Sentinel', async () => {
  const master = await startRedis();
  const config = `sentinel monitor main ${master.host} ${master.port} 1`;
  const { host, port } = await startRedis({ config, args: ['--sentinel'] });
  const group = { name: 'main', sentinels: [{ host, port }] };
  const storage = new Redis(group);
  onCleanup(() => storage.disconnect());
  await expectToReach({ storage }, `{ storage: new Redis(${JSON.stringify(group)}) }`);
});

test('a Cluster, whose number of shards it reads', async () => {
  const { addresses } = await startCluster();
  const storage = new Cluster(addresses, { lazyConnect: true });
  onCleanup(() => storage.disconnect());
  await expectToReach({ storage, shards: 6 }, `{ storage: new Cluster(${JSON.stringify(addresses)}) }`);
});
