// Real processes of the released version, and a view of what is in Redis, for the tests of the upgrade from format 1.
import { rmSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { Redis } from 'ioredis';
import type { JobReactor } from 'job-reactor';
import type { Monitor } from 'job-reactor/monitor';
import { findRelease } from '../../scripts/tools/release.mjs';
import { onCleanup, ROOT, spawnScript, startJrNode, tempProject, type TestProcess, until } from '../support/index.ts';

/** The jobs of both versions. `hang` never ends on a node whose name starts with "old". */
const JOBS = `
import { FatalError, job, PauseJob } from 'job-reactor';

job('echo', (args) => args);
job('where', (args, ctx) => ctx.node);
job('fail', () => { throw new FatalError('broken'); });
job('approve', async (args, ctx) => {
  await ctx.progress('asked');
  if (ctx.input === undefined) throw new PauseJob('needs a yes');
  return ctx.input;
});
job('gather', (args, ctx) => ctx.needs.map(({ result }) => result));
job('hang', (args, ctx) => (ctx.node.startsWith('old') ? new Promise(() => {}) : ctx.node));
job('rated', { rateLimit: { max: 1, per: '1h' } }, () => {});
job('serial', { concurrency: 1 }, () => new Promise(() => {}));
`;

/** Runs each function that comes on its standard input, and prints the outcome. */
const APP = `
import { createInterface } from 'node:readline';
import { JR } from 'job-reactor';
import { Monitor } from 'job-reactor/monitor';

for await (const line of createInterface({ input: process.stdin })) {
  const { number, source, input } = JSON.parse(line);
  const outcome = await (0, eval)(source)({ JR, Monitor }, input).then(
    (value) => ({ value }),
    ({ code, message }) => ({ error: { code, message } }),
  );
  console.log(JSON.stringify({ msg: 'answer ' + number, ...outcome }));
}
`;

/** An app that is killed just before the given call of one step of its migration. */
const DOOMED_MIGRATOR = `
import { JR } from 'job-reactor';
import { RedisClient } from './node_modules/job-reactor/dist/storage/redis/connection/client.js';

const { run } = RedisClient.prototype;
let callsLeft = Number(process.argv[3]);
RedisClient.prototype.run = function (script, keys, args) {
  const isFatal = script === 'migrate' && JSON.parse(args[0]).step === process.argv[2] && --callsLeft === 0;
  if (isFatal) process.kill(process.pid, 'SIGKILL');
  return run.call(this, script, keys, args);
};
await JR.startDistributor();
`;

export type Env = Record<string, string>;

function optionsFor(root: string, env: Env) {
  const cwd = tempProject({ 'reactor_jobs/jobs.js': JOBS, 'app.js': APP, 'migrator.js': DOOMED_MIGRATOR });
  rmSync(join(cwd, 'node_modules/job-reactor'));
  symlinkSync(root, join(cwd, 'node_modules/job-reactor'), 'junction');
  return { cwd, env: { JR_PORT: 'false', ...env } };
}

export function spawnReleased(command: 'jr' | 'jr-node', args: string[], env: Env): TestProcess {
  return spawnScript(join(findRelease(), `dist/cli/${command}.js`), args, optionsFor(findRelease(), env));
}

export async function startReleasedNode(env: Env, args: string[] = [], name = 'old'): Promise<TestProcess> {
  const node = spawnReleased('jr-node', ['--name', name, '--shutdown-timeout', '500ms', ...args], env);
  await node.waitForLog('node started');
  return node;
}

export function spawnNewNode(env: Env, args: string[] = [], name = 'new'): TestProcess {
  return spawnScript(join(ROOT, 'dist/cli/jr-node.js'), ['--name', name, ...args], optionsFor(ROOT, env));
}

export function startNewNode(env: Env, args: string[] = []): Promise<TestProcess> {
  return startJrNode(['--name', 'new', ...args], optionsFor(ROOT, env));
}

/** Resolves once an app has begun the migration, and has been killed before its `nth` call of `step`. */
export async function killMigratorAt(env: Env, step: string, nth: number): Promise<void> {
  const migrator = spawnScript('migrator.js', [step, String(nth)], optionsFor(ROOT, env));
  const { signal } = await until(() => migrator.exit);
  if (signal !== 'SIGKILL') throw new Error(`the migrator ended by itself:\n${migrator.output}`);
}

type Action<Input, Value> = (library: { JR: JobReactor; Monitor: typeof Monitor }, input: Input) => Promise<Value>;

/** `run` calls a function in the app's process. It travels as text, so it can use nothing but its parameters. */
export function startReleasedApp(env: Env) {
  const process = spawnScript('app.js', [], optionsFor(findRelease(), env));
  let count = 0;
  async function run<Value, Input = undefined>(action: Action<Input, Value>, input?: Input): Promise<Value> {
    const number = ++count;
    process.child.stdin!.write(`${JSON.stringify({ number, source: `(${String(action)})`, input })}\n`);
    const { value, error } = await process.waitForLog(`answer ${number}`);
    if (error) throw Object.assign(new Error(error.message), error);
    return value;
  }
  return { process, run };
}

export function connect(url: string): Redis {
  const redis = new Redis(url);
  redis.on('error', () => {});
  onCleanup(() => redis.disconnect());
  return redis;
}

/** Every key and its value, to tell that nothing has changed. */
export async function snapshot(redis: Redis): Promise<Record<string, string>> {
  const keys = await redis.keys('*');
  const dumps = await Promise.all(keys.map((key) => redis.dumpBuffer(key)));
  return Object.fromEntries(keys.map((key, index) => [key, dumps[index]!.toString('latin1')]));
}

export async function metaOf(redis: Redis, shard = 0): Promise<{ format: number; migrating?: true } | null> {
  return JSON.parse((await redis.get(`{jr:${shard}}:meta`)) ?? 'null');
}

export function untilMigrated(redis: Redis) {
  return until(async () => {
    const meta = await metaOf(redis);
    return meta?.format === 2 && !meta.migrating;
  });
}

/** The keys that only format 1 has. */
export async function formatOneKeys(redis: Redis): Promise<string[]> {
  const keys = await redis.keys('*');
  return keys.filter((key) => /\}:((routes|lanes|lane-names|lane-ages|nodes)$|(route|lane|defines):)/.test(key));
}
