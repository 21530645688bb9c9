// Records what this build stores, as the fixture of a new format: `node scripts/record-format.mjs REDIS_URL FILE`.
// The Redis must be empty. A released fixture is never recorded again, since it stands for what users have stored.
import { writeFileSync } from 'node:fs';
import { hostname } from 'node:os';
import { setTimeout as sleep } from 'node:timers/promises';
import { Redis } from 'ioredis';
import { anyOf, FatalError, job, JobReactor, PauseJob } from '../dist/job-reactor/main.js';

/** @import { EnqueueOptions } from '../dist/job-reactor/main.js' */

const [url, file] = process.argv.slice(2);
const redis = new Redis(url);
if ((await redis.dbsize()) > 0) throw new Error('that Redis is not empty');
// Stacks would name this machine's folders.
Error.stackTraceLimit = 0;
const FAR = '2200-01-01T00:00:00Z';
const values = {
  text: 'tab\there, é and 🎉',
  date: new Date(0),
  big: 2n ** 70n,
  bytes: Buffer.from([0, 255]),
  floats: new Float64Array([1.5]),
  map: new Map([[1, new Set(['a'])]]),
  pattern: /a+/gi,
  missing: undefined,
};

const hang = () => new Promise(() => {});
job('echo', (args) => args);
job('hang', hang);
job('limited', { concurrency: 1, rateLimit: { max: 5, per: 1 } }, hang);
job('flaky', { backoff: '3000d' }, () => Promise.reject(Object.assign(new Error('not yet'), { code: 'E_LATER' })));
job('fatal', () => Promise.reject(new FatalError('for good')));
job('parent', (_args, ctx) => {
  ctx.spawn('later', { child: true });
  return 'spawned';
});
job('gated', async (_args, ctx) => {
  await ctx.step('first', () => 'stored');
  ctx.progress({ percent: 50 });
  await ctx.step('approval', () => Promise.reject(new PauseJob('ask a person')));
});

const reactor = new JobReactor({
  storage: url,
  port: false,
  removeDoneJobs: false,
  removeCancelledJobs: false,
  logLevel: 'silent',
});
// This app is gone by the time its job ends, so the outcome stays stored for it.
const gone = new JobReactor({ storage: url, port: false, logLevel: 'silent' });
await gone.enqueue('echo', { awaited: true }, { id: 'awaited' }, () => {});
await gone.stop();
await reactor.startNode({ name: 'old' });
/** @type {(id: string, name: string, args?: unknown, options?: EnqueueOptions) => Promise<unknown>} */
const add = (id, name, args, options) => reactor.enqueue(name, args, { id, ...options });
await reactor.enqueue('hang', { plain: 'running' });
await reactor.enqueue('later', { plain: 'ready' });
await add('completed', 'echo', values, { tags: ['order:17'] });
await add('ready', 'later', values, { queue: 'mail', priority: -3 });
await add('ready-too', 'later', { second: 'lane' }, { queue: 'mail', priority: 4 });
await add('scheduled', 'later', {}, { runAt: FAR });
await add('retrying', 'flaky');
await add('failed', 'fatal');
await add('paused', 'gated');
await add('parent', 'parent');
await add('cancelled', 'later', {}, { runAt: FAR });
await reactor.cancel('cancelled');
await add('first-of-group', 'limited', { turn: 1 }, { group: 'tenant' });
await add('second-of-group', 'limited', { turn: 2 }, { group: 'tenant' });
await reactor.enqueue('later', { unique: true }, { unique: 'only-one', runAt: FAR });
await reactor.schedule('nightly', 'later', {}, { cron: '30 2 * * *', tz: 'Europe/Paris', queue: 'held' });
await reactor.monitor().pauseQueue('held');
const flow = reactor.flow();
const needs = [
  flow.add('echo', { early: true }, { id: 'need-done' }),
  anyOf(flow.add('later', { late: true }, { id: 'need-open' })),
];
flow.add('gather', {}, { id: 'dependent', needs });
await flow.enqueue();
// Long enough for every job to settle, and for a heartbeat to write history.
await sleep(1500);

/** @type {Record<string, (key: string) => Promise<unknown>>} */
const READ = {
  string: (key) => redis.get(key),
  hash: (key) => redis.hgetall(key),
  list: (key) => redis.lrange(key, 0, -1),
  set: (key) => redis.smembers(key),
  zset: async (key) => (await redis.zrange(key, '0', '-1', 'WITHSCORES')).flat().map(String),
};
/** @type {Record<string, { type: string, value: unknown }>} */
const keys = {};
for (const key of (await redis.keys('*')).toSorted()) {
  const type = await redis.type(key);
  keys[key] = { type, value: await READ[type](key) };
}
const text = JSON.stringify(keys, null, 1).replaceAll(`\\"${hostname()}\\"`, '\\"example\\"');
writeFileSync(file, `${text}\n`, { flag: 'wx' });
// As in a crash, so that nothing is handed back.
process.exit(0);
