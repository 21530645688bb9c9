// The ACL lines of the manual, and an ACL that changes under a running fleet.
import { expect, test } from 'vitest';
import { SCRIPT_COMMANDS } from '../../dist/storage/redis/scripts.js';
import { read } from '../docs/support.ts';
import { startRedis, until } from '../support/index.ts';
import { define, failureOf, gate, range, reactor, startNode, untilState } from '../support/rig.ts';

const LEAST = /^user jobs .*$/m.exec(read('docs/deployment.md'))![0];
const RELEASED =
  'user jobs on >secret ~{jr:* &jr@* +@read +@write +@connection -@dangerous +eval +evalsha +publish +subscribe +pubsub|numsub +time +info +cluster|slots +cluster|info +cluster|keyslot';
/** What connections send outside scripts, and what scripts can do without. */
const OTHER_COMMANDS =
  'eval evalsha fcall function|load publish subscribe pubsub|numsub ping info select asking client|setname cluster|slots cluster|info cluster|keyslot';

const echo = define(({ n }) => n);

test("the manual's line allows each command that is used, and no other", () => {
  const allowed = LEAST.split(' ').flatMap((rule) => (rule.startsWith('+') ? rule.slice(1) : []));
  expect(allowed.toSorted()).toEqual([...SCRIPT_COMMANDS, ...OTHER_COMMANDS.split(' ')].toSorted());
});

test.each([
  ["the manual's line", LEAST, []],
  ['the line of version 0.1', RELEASED, ['fcall', 'function|load']],
])('all features work on %s', async (_, line, mayBeRefused) => {
  const redis = await startRedis({ config: line });
  const storage = `redis://jobs:secret@127.0.0.1:${redis.port}/2`;
  const settings = { storage, shards: 2, removeDoneJobs: { keep: 5, after: '1h' } };
  const app = reactor(settings);
  const monitor = app.monitor();
  const first = await startNode(settings);
  let ticks = 0;
  const tick = define(() => ++ticks);
  const failing = define({ maxAttempts: 2 }, () => Promise.reject(new Error('no')));
  const limited = define({ concurrency: 1, rateLimit: { max: 3, per: '50ms' } }, (_args, ctx) =>
    ctx.step('a', () => 7),
  );
  const parent = define((_args, ctx) => range(1200).forEach((n) => ctx.spawn(echo, { n })));
  const reporting = define((_args, ctx) => ctx.progress(50));
  const held = gate();
  const holding = define(() => held);

  await Promise.all(range(8).map((n) => app.call(limited, {}, n % 2 ? { group: 'g' } : {})));
  await Promise.all([app.call(parent), app.call(reporting, {}, { onProgress: () => {} })]);
  await app.call(echo, { n: 1, value: 'x'.repeat(100_000) }, { after: '10ms', tags: ['tag'], unique: true });
  await Promise.all(range(2).map(() => app.call(echo, {}, { debounce: { key: 'k', wait: '20ms' } })));
  const flow = app.flow();
  const last = flow.add(echo, { n: 2 }, { needs: [flow.add(echo), flow.add(echo)], keep: '1h' });
  await flow.enqueue();
  expect(await app.result(last.id)).toBe(2);
  await app.schedule('often', tick, {}, { period: '50ms' });
  await until(() => ticks > 1);
  await failureOf(app.call(failing, {}, { id: 'failing' }));
  await monitor.pauseQueue('default');
  expect(await failureOf(app.call(echo, {}, { expiresIn: '20ms' }))).toMatchObject({ code: 'JOB_EXPIRED' });
  await app.cancel((await app.enqueue(echo)).id);
  for (const state of ['ready', 'scheduled', 'failed', 'completed'] as const) await monitor.list({ state });
  await Promise.all([monitor.list({ tag: 'tag' }), monitor.queues(), monitor.history(), monitor.schedules()]);
  await monitor.resumeQueue('default');
  await monitor.bulk('retry', { state: 'failed' });
  await monitor.bulk('destroy', { state: 'completed' });
  const { id } = await app.enqueue(holding, {}, { keep: '1h' });
  await untilState(app, id, 'running');
  await first.stop();
  held.open();
  const second = await startNode(settings);
  await app.result(id);
  await Promise.all([second.stop(), app.stop()]);

  const refused = [...(await redis.cli('acl', 'log')).matchAll(/^object\n(.*)$/gm)].map(([, name]) => name);
  expect(refused.filter((name) => !(mayBeRefused as unknown[]).includes(name))).toEqual([]);
  const complaints = second.logs.filter(({ level, msg }) => level !== 'info' && /Redis|lease/.test(msg));
  expect(complaints.map(({ msg }) => msg)).toEqual(mayBeRefused.length > 0 ? [expect.stringContaining('EVAL')] : []);
});

test('a command that is denied at run time stops exchanges before they write, until it is allowed again', async () => {
  const redis = await startRedis({ config: LEAST });
  const storage = redis.url.replace('//', '//jobs:secret@');
  const held = gate();
  let runs = 0;
  const name = define(async ({ n }) => {
    runs++;
    await held;
    return n;
  });
  const node = await startNode({ storage });
  const results = range(20).map((n) => node.host.call(name, { n }));
  await until(() => runs === 20);

  await redis.cli('acl', 'setuser', 'jobs', '-zadd');
  held.open();
  await until(() => node.logs.some(({ msg }) => msg.includes('add +zadd')));
  await redis.cli('acl', 'setuser', 'jobs', '+zadd');

  expect(await Promise.all(results)).toEqual(range(20));
  expect(runs).toBe(20);
  expect(await redis.cli('acl', 'log')).toBe('');
});

test.each(['time', 'get', 'set'])('a user without %s is told so, and nothing is written', async (command) => {
  const redis = await startRedis({ config: `${LEAST} -${command}` });
  const error = await failureOf(reactor({ storage: redis.url.replace('//', '//jobs:secret@') }).enqueue(echo));
  expect(error).toMatchObject({ code: 'AUTH_FAILED', message: expect.stringContaining(`add +${command} to`) });
  expect(await redis.cli('dbsize')).toBe('0');
});

test('without PUBLISH, jobs run, and a node warns once', async () => {
  const redis = await startRedis({ config: `${LEAST} -publish` });
  const storage = redis.url.replace('//', '//jobs:secret@');
  const node = await startNode({ storage });
  expect(await reactor({ storage }).call(echo, { n: 1 })).toBe(1);
  expect(node.logs.filter(({ msg }) => msg.includes('refuses PUBLISH'))).toHaveLength(1);
});
