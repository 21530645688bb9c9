// `npm start`: an app and two jr-node processes hash this repository's files and count their words. No Redis.
import { copyFileSync, mkdtempSync, readdirSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join, relative } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import getPort from 'get-port';
import { JR } from 'job-reactor';
import { spawnNode } from '../spawn-node.mjs';

const root = join(import.meta.dirname, '../..');
const license = join(root, 'LICENSE');
const files = readdirSync(join(root, 'packages'), { recursive: true })
  .filter((file) => file.endsWith('.ts'))
  .map((file) => join(root, 'packages', file));

/** Enqueues a job, and resolves with what either of its feedbacks is given. */
function inspect(file, options = {}) {
  return new Promise((resolve, reject) => {
    const onSuccess = (args) => resolve(args);
    const onError = (args, error) => resolve({ ...args, error });
    JR.enqueue('inspect', { file }, options, onSuccess, onError).catch(reject);
  });
}

function show({ file, words, sha256, node, error }, name = relative(root, file)) {
  if (error) throw error;
  console.log(`   ${name}: ${words} words, sha256 ${sha256.slice(0, 12)}, on ${node}`);
}

const port = await getPort({ host: '127.0.0.1' });
JR.configure({ storage: 'memory', port, logLevel: 'warn' });
await JR.startDistributor();

console.log('Starting two nodes');
const flags = ['--storage', 'memory', '--distributor', `127.0.0.1:${port}`, '--log-level', 'fatal'];
const stops = ['worker_1', 'worker_2'].map((name) => spawnNode(import.meta.dirname, ['--name', name, ...flags]));
while (JR.nodes().length < 2) await sleep(20);

console.log('\n1. A callback chain reads a file, counts its words and hashes it; the success feedback brings it back');
show(await inspect(license));

console.log(`\n2. The nodes share ${files.length} source files`);
const inspected = await Promise.all(files.map((file) => inspect(file)));
for (const { name } of JR.nodes()) {
  const own = inspected.filter(({ node }) => node === name);
  console.log(`   ${name}: ${own.length} files, ${own.reduce((sum, { words }) => sum + words, 0)} words`);
}

console.log('\n3. A job for a named node, worker_2');
show(await inspect(join(root, 'package.json'), { node: 'worker_2' }));

console.log('\n4. A job delayed by a second');
const start = Date.now();
show(await inspect(license, { after: '1s' }));
console.log(`   it came back after ${Date.now() - start} ms`);

console.log('\n5. A retry: the file appears only after the first attempt has failed');
const scratch = mkdtempSync(join(tmpdir(), 'jr-tour-'));
const late = join(scratch, 'late.txt');
function supplyFile(advice) {
  console.log(`   the errback says: ${advice}`);
  copyFileSync(license, late);
}
show(await inspect(late, { onProgress: supplyFile }), 'late.txt');
rmSync(scratch, { recursive: true });

console.log('\n6. A file that never appears: the error feedback comes after the last attempt');
const { error } = await inspect('missing.txt', { maxAttempts: 2 });
console.log(`   ${error.message}`);

await Promise.all(stops.map((stop) => stop()));
await JR.stop();
console.log('\nDone. The app is examples/tour/app.mjs, and its jobs are in examples/tour/reactor_jobs.');
