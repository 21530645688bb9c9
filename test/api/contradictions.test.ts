import { RetryJob } from 'job-reactor';
import { expect, test } from 'vitest';
import { define, deploy, rejection } from '../faults/deployment.ts';

// Options are checked before they reach any storage.
const memory = { settings: { storage: 'memory', namespace: 'options' } };
const debounce = { key: 'doc', wait: 5 };

test.each<[object, RegExp]>([
  [{ cron: '' }, /cron.*five or six fields/],
  [{ cron: '0 9 * *' }, /cron.*five or six fields/],
  [{ cron: '0 0 30 2 *' }, /cron.*0 0 30 2 \*.*ever run/],
  [{ cron: '0 0 31 2,4 *' }, /cron.*ever run/],
  [{ cron: '61 * * * *' }, /cron.*61/],
  [{ cron: '0 9 * * *', tz: 'Europe/Londn' }, /tz.*Europe\/Londn.*not a time zone/],
  [{ tz: 'Europe/London' }, /tz.*cron/],
  [{ period: 5, cron: '* * * * *' }, /period.*cron/],
  [{ period: 0 }, /period/],
  [{ after: -1 }, /after.*-1/],
  [{ after: Number.NaN }, /after.*NaN/],
  [{ after: '10 mins ago' }, /after.*10 mins ago/],
  [{ after: 5, runAt: new Date() }, /after.*runAt/],
  [{ runAt: new Date('never') }, /runAt/],
  [{ runAt: '2030-01-01T09:00:00' }, /runAt.*offset/],
  [{ runAt: '2030-02-30T09:00:00Z' }, /runAt.*2030-02-30/],
  [{ after: '1h', expiresIn: '1m' }, /expiresIn.*before it is due/],
  [{ runAt: '2099-01-01T00:00:00Z', expiresIn: '1m' }, /expiresIn.*before runAt/],
  [{ period: 5, expiresIn: 5 }, /expiresIn.*period/],
  [{ debounce, unique: true }, /debounce.*unique/],
  [{ debounce, after: 5 }, /debounce.*after/],
  [{ debounce: { wait: 5 } }, /debounce.*key/],
  [{ debounce: { ...debounce, maxWait: 1 } }, /maxWait.*shorter/],
  [{ unique: { until: 'done' } }, /unique\.until.*finished/],
  [{ node: 'a', notNode: ['a'] }, /notNode.*"a"/],
  [{ strictNode: true }, /strictNode.*node/],
  [{ priority: 1.5 }, /priority.*1\.5/],
  [{ maxAttempts: 0 }, /maxAttempts/],
  [{ timeout: 0 }, /timeout/],
  [{ signal: new AbortController() }, /signal.*AbortSignal/],
  [{ priorty: 1 }, /priorty.*priority/],
])('enqueue rejects %j, naming the cause, and stores nothing', async (options, cause) => {
  const { app } = await deploy(memory, { nodes: 0 });
  const error = await rejection(app.enqueue('report', {}, options));

  expect(error).toMatchObject({ code: 'INVALID_OPTION', message: expect.stringMatching(cause) });
  expect(await app.monitor().list()).toMatchObject({ jobs: [] });
});

test('a schedule needs a rhythm, and cannot be tied to this process', async () => {
  const { app } = await deploy(memory, { nodes: 0 });

  await expect(app.schedule('id', 'report', {}, { after: 5 })).rejects.toThrow('period or cron');
  await expect(app.schedule('id', 'report', {}, { period: 5, onProgress() {} } as never)).rejects.toThrow('onProgress');
  await expect(app.schedule('', 'report', {}, { period: 5 })).rejects.toThrow('id');
});

test.each<[object, RegExp]>([
  [{ backoff: 'exponential' }, /backoff.*"linear", "polynomial"/],
  [{ backoff: { factor: 2 } }, /backoff.*base/],
  [{ backoff: { base: 1, jitter: 2 } }, /jitter.*0 to 1/],
  [{ rateLimit: { max: 10 } }, /rateLimit.*per/],
  [{ rateLimit: { max: 0, per: 1 } }, /rateLimit\.max/],
  [{ concurrency: 0 }, /concurrency/],
  [{ hooks: { befor() {} } }, /befor.*before/],
  [{ defaults: { period: 5, cron: '* * * * *' } }, /period.*cron/],
])('a job cannot be defined with %j', (options, cause) => {
  expect(() => define(options)).toThrow(cause);
});

test('jobs that share a rate limit must agree on it', () => {
  define({ rateLimit: { name: 'api', max: 10, per: 1 } });
  expect(() => define({ rateLimit: { name: 'api', max: 20, per: 1 } })).toThrow('max and per must be the same');
});

test('a misspelt event, middleware or RetryJob option is named', async () => {
  const { app } = await deploy(memory, { nodes: 0 });

  expect(() => app.on('completed' as never, () => {})).toThrow('did you mean "job:completed"');
  expect(() => app.use({ preform() {} } as never)).toThrow(/preform.*perform/);
  expect(() => new RetryJob({ after: -1 })).toThrow('after');
});
