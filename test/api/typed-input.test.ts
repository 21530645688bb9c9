// Patterns, durations, times and variables, as people type them.
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { describe, expect, test } from 'vitest';
import { checkEnqueueOptions, duration, settingsFromEnvironment, timingWarning } from '../../dist/core/index.js';
import { findRelease } from '../../scripts/tools/release.mjs';
import { eachStorage } from '../support/index.ts';
import { define, type Line, startNode, startPair } from '../support/rig.ts';

const released = await import(pathToFileURL(join(findRelease(), 'dist/core/index.js')).href);
const warnings = (logs: Line[]) => logs.filter(({ level }) => level === 'warn').map(({ msg }) => msg);
const SUNDAY = Date.parse('2031-06-29T00:00Z');
const warningFor = (options: object) => timingWarning('job', options, checkEnqueueOptions(options), SUNDAY);

describe('cron', () => {
  test.each([
    ['0 0 * * 0,7', '0 0 * * 0'],
    ['0 0 * * MON-SUN', '0 0 * * 0-6'],
    ['0 0 * * fri-mon', '0 0 * * 0-1,5-6'],
    ['0 0 * * Monday-Friday', '0 0 * * 1-5'],
    ['0 0 * * TUES,THURS', '0 0 * * 2,4'],
    ['0 0-6,3-9 * * *', '0 0-9 * * *'],
    ['*/15,30 22-4/2 * * *', '0,15,30,45 0,2,4,22 * * *'],
    ['0 0 1,1,L NOV-FEB *', '0 0 1,L 1-2,11-12 *'],
    ['@midnight', '@daily'],
    ['@HOURLY', '@hourly'],
    ['0 9 * * ? *', '0 9 * * *'],
    ['0 9 ? * 2-6 *', '0 9 * * 1-5'],
    ['0 9 ? * 2/2 *', '0 9 * * 1-6/2'],
    ['0 9 ? * 6L *', '0 9 * * 5L'],
    ['cron(0/15 9 ? * 3#2 *)', '0/15 9 * * 2#2'],
    ['0 0 9 ? * 2-6 *', '0 0 9 * * 1-5'],
  ])('%s is stored as %s, which the release can run', (cron, stored) => {
    expect(checkEnqueueOptions({ cron })).toEqual({ cron: stored });
    expect(released.checkEnqueueOptions({ cron: stored })).toEqual({ cron: stored });
  });

  test.each(['0  9 * * mon-FRI ', '0 0 * * 0-7', '5,1,3 * * * *', 'H H * * *', '0 0 9 ? * 2-6', '0 0 L * *', '@daily'])(
    '%s reads as in the release, so its schedule does not look changed',
    (cron) => {
      const options = { tz: 'Europe/Berlin', runAt: '2031-07-01 09:00+0200', cron, timeout: '1.5h' };
      expect(JSON.stringify(checkEnqueueOptions(options))).toBe(JSON.stringify(released.checkEnqueueOptions(options)));
    },
  );

  test.each([
    ['@every 5m', 300_000],
    ['@every 1h30m', 5_400_000],
    ['rate(2 hours)', 7_200_000],
  ])('%s is a period', (cron, period) => expect(checkEnqueueOptions({ cron })).toEqual({ period }));

  test.each([
    ['0 9 * * ? 2031', 'ends with a year, which cron cannot limit; use "0 9 * * *"'],
    ['0 9 ? * 0 *', 'its weekdays are 1 to 7'],
    ['0 20-25 * * *', 'not a pattern that can ever run'],
    ['0 0 * * FUNDAY', 'not a pattern that can ever run'],
    ['@reboot', 'not a pattern that can ever run'],
    ['@every now', 'cron: "now" is not a duration'],
  ])('%s is refused', (cron, message) => expect(() => checkEnqueueOptions({ cron })).toThrow(message));

  test.each([
    [{ cron: '0 9 * * ? *' }, /as AWS reads it, as "0 9 \* \* \*".*Sun 2031-06-29T09:00:00Z, Mon 2031-06-30T09/],
    [{ cron: '0 0 9 ? * 2-6' }, /Quartz.*next runs are Tue 2031-07-01T09:00:00Z, Wed/],
    [{ cron: '*/90 * * * *' }, /every 90 minutes.*period.*T01:00:00Z, .*T02:00:00Z/],
    [{ cron: '0 */36 * * *' }, /every 36 hours/],
    [{ cron: '*/45 * * * *' }, /T00:45:00Z, .*T01:00:00Z/],
    [{ cron: '0 9 * * *', tz: 'BST' }, /"BST".*Asia\/Dhaka.*T03:00:00Z/],
    [{ cron: '0 9 * * *', tz: 'Etc/GMT+5' }, /behind UTC.*T14:00:00Z/],
    [{ runAt: '2031-07-01 09:00', tz: 'IST' }, /"IST".*runs at Tue 2031-07-01T03:30:00Z/],
  ])('%j gets a warning with its runs', (options, message) => expect(warningFor(options)).toMatch(message));

  test.each(['*/15 * * * *', '*/60 * * * *', '0 0 9 ? * MON-FRI', '0 0 9 * * 1-5', '0 0 9 ? * MON#2', '@daily'])(
    '%s gets no warning',
    (cron) => expect(warningFor({ cron, tz: 'UTC' })).toBeUndefined(),
  );
});

test.each<[string, number]>([
  ['1h30m', 5400],
  ['1h 30min', 5400],
  ['1 Hour, and 30 Minutes', 5400],
  ['1m0.5s', 60.5],
  ['2H', 7200],
  ['PT10M', 600],
  ['P1DT1H', 90_000],
  ['P2W', 1_209_600],
  ['pt0.5s', 0.5],
])('the duration %s is %d seconds', (text, seconds) => expect(duration(text)).toBe(seconds * 1000));

test.each(['1h30', '1 30m', '30m1h', '1h 1h', '1h30M', '1h-30m', '1,5h', '1..5h', 'P', 'PT', 'P1DT', 'P1M', '1 year'])(
  '%s is not a duration',
  (text) => expect(() => duration(text)).toThrow(/P1M|year/.test(text) ? 'so use days' : 'is not a duration'),
);

describe('runAt', () => {
  const tz = 'Europe/Berlin';
  test.each([
    [{ runAt: '2031-07-01 09:00', tz }, '2031-07-01T07:00Z'],
    [{ run_at: '2031-01-01T9:00:30', tz }, '2031-01-01T08:00:30Z'],
    [{ runAt: '2031-07-01', tz }, '2031-06-30T22:00Z'],
    [{ runAt: '2031-03-30 02:30', tz }, '2031-03-30T01:30Z'],
    [{ runAt: '2031-10-26 02:30', tz }, '2031-10-26T00:30Z'],
    [{ runAt: '2031-07-01 09:00:00 UTC' }, '2031-07-01T09:00Z'],
    [{ runAt: '2031-07-01 09:00:00+02' }, '2031-07-01T07:00Z'],
    [{ runAt: '2031-07-01 09:00:00 -0200' }, '2031-07-01T11:00Z'],
  ])('%j is %s', (options, utc) => expect(checkEnqueueOptions(options).runAt).toBe(Date.parse(utc)));

  test.each([
    [{ runAt: '2031-07-01 09:00' }, 'give tz too'],
    [{ runAt: '2031-02-30 09:00', tz }, 'is not a time'],
    [{ runAt: '2031-07-01T09:00Z', tz }, 'a runAt with no offset'],
  ])('%j is refused', (options, message) => expect(() => checkEnqueueOptions(options)).toThrow(message));
});

eachStorage((storage) => {
  test('such options reach storage, and a doubtful one is warned of once', async () => {
    const name = define(() => {});
    const { app, monitor } = await startPair(storage);
    const { id } = await app.enqueue(name, {}, { runAt: '2031-07-01 09:00', tz: 'Europe/Berlin' });
    expect((await monitor.load(id))?.runAt).toEqual(new Date('2031-07-01T07:00Z'));
    await app.schedule('every', name, {}, { cron: '@every 5m', after: '1h' });
    for (const _ of [1, 2]) await app.schedule('aws', name, {}, { cron: '0 9 1 1 ? *' });
    expect(await monitor.load('every')).toMatchObject({ period: 300 });
    expect(await monitor.schedules({ search: 'aws' })).toMatchObject([{ cron: '0 9 1 1 *' }]);
    expect(await monitor.schedules({ search: id })).toEqual([]);
    expect(warnings(app.logs)).toEqual([expect.stringContaining('as AWS reads it')]);
  });

  test('a filter with several tags matches jobs that have them all', async () => {
    const name = define(() => {});
    const { app, monitor } = await startPair(storage);
    for (const id of ['a', 'b', 'ab']) await app.enqueue(name, {}, { id, tags: id.split(''), after: '1h' });
    expect((await monitor.list({ tag: ['a', 'b'] })).jobs).toMatchObject([{ id: 'ab' }]);
    await expect(monitor.clear({ tag: [] })).rejects.toThrow('tag: it is empty');
  });
});

test('a number that is given as text is called that', () => {
  expect(() => checkEnqueueOptions({ priority: '5' })).toThrow('it is text, so give it as a number');
});

describe('variables', () => {
  test.each(['["mail","sms"]', '"mail,sms"', "'mail, sms'", '"mail","sms"', "['mail', 'sms']", `'["mail","sms"]'`])(
    'JR_QUEUES=%s is a list',
    (JR_QUEUES) => expect(settingsFromEnvironment({ JR_QUEUES })).toEqual({ queues: ['mail', 'sms'] }),
  );

  test.each([
    [
      { JR_RETRY_JOBS_AT_START: 'False', JR_TLS: 'ON' },
      { retryJobsAtStart: false, tls: true },
    ],
    [
      { JR_REMOVE_DONE_JOBS: '0', JR_PORT: 'FALSE' },
      { removeDoneJobs: false, port: false },
    ],
    [
      { JR_PORT: '0', JR_CONCURRENCY: '"5"', JR_NAME: '“w1”' },
      { port: 0, concurrency: 5, name: 'w1' },
    ],
    [{ JR_STORAGE: '"redis://127.0.0.1"', JR_TIMEOUT: '""' }, { storage: 'redis://127.0.0.1' }],
    [{ JR_NODES: '[::1]:1,[::1]:2,' }, { nodes: ['[::1]:1', '[::1]:2'] }],
    [{ JR_REMOVE_DONE_JOBS: `'{"after":"1d"}'` }, { removeDoneJobs: { after: '1d' } }],
    [
      { JR_SECRET: '"word"', JR_LOG_LEVEL: 'INFO' },
      { secret: '"word"', logLevel: 'INFO' },
    ],
  ])('%j', (variables, settings) => expect(settingsFromEnvironment(variables)).toEqual(settings));

  test('a node warns of settings that are valid but look mistyped', async () => {
    define(() => {});
    const { logs } = await startNode({ queues: 'mail sms', secret: '"hunter2"', lease: '15000' });
    expect(warnings(logs).join('\n')).toMatch(
      /"15000ms"\nqueues: "mail sms" is read as one name.*\nsecret: the quotes/,
    );
    expect(JSON.stringify(logs)).not.toContain('hunter2');
  });
});
