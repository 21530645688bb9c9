import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { MARKUP, RAW_CONTROL, startApp } from './support.ts';
import { eachStorage, freePort, ROOT, spawnJrNode, startJrNode, startRedis, until } from '../support/index.ts';

const LABEL = String.raw`(\w+)="((?:[^"\\\n]|\\[\\"n])*)"`;
const SAMPLE = new RegExp(String.raw`^(\w+)(?:\{((?:${LABEL},?)*)\})? (?<value>\S+)$`);

/** Parses the text format strictly: a malformed line or a repeated series would make Prometheus refuse the scrape. */
async function scrape(origin) {
  const text = await (await fetch(`${origin}/metrics`)).text();
  const lines = text.split('\n').filter((line) => line !== '' && !line.startsWith('#'));
  const samples = lines.map((line) => {
    const match = SAMPLE.exec(line);
    if (!match) throw new Error(`not a sample: ${line}`);
    const pairs = [...(match[2] ?? '').matchAll(new RegExp(LABEL, 'g'))];
    const labels = Object.fromEntries(pairs.map(([, key, value]) => [key, JSON.parse(`"${value}"`)]));
    return { name: match[1], labels, value: Number(match.groups!.value) };
  });
  expect(new Set(lines.map((line) => line.replace(/ \S+$/, ''))).size).toBe(lines.length);
  const all = (name, labels = {}) =>
    samples.filter((each) => each.name === name && Object.entries(labels).every(([k, v]) => each.labels[k] === v));
  const values = (name, labels = {}) => all(name, labels).map(({ value }) => value);
  return { text, all, values };
}

async function startWithMetrics(options, ...args: string[]) {
  const node = spawnJrNode(['--name', 'w', '--metrics-port', '0', ...args], options);
  const { url } = await node.waitForLog('serving metrics');
  const origin = new URL(url).origin;
  const status = async (path) => (await fetch(origin + path)).status;
  return { node, origin, status, ready: () => until(async () => (await status('/readyz')) === 200) };
}

eachStorage((storage) => {
  test('it reports the backlog, outcomes, times and measures', async () => {
    const { app, options } = await startApp(storage.settings);
    // These run as the node starts, and must be counted too.
    const early = [app.call('sleep', { ms: 120 }), app.call('sleep', { ms: 120 })];
    const { origin } = await startWithMetrics(options, '--concurrency', '7');
    await Promise.all(early);
    await app.call('measure', { labels: ['rows', 'rows'], value: 250 });
    await app.call('fail', {}, { queue: 'pay' }).catch(() => {});
    await app.enqueue('flaky', {});
    await until(async () => (await app.monitor().counts()).retrying === 1);

    expect(origin).toMatch(/^http:\/\/127\.0\.0\.1:/);
    const { values } = await scrape(origin);
    const store = storage.kind === 'memory' ? 'w' : storage.settings.namespace;
    expect(values('jr_jobs', { store, state: 'failed' })).toEqual([1]);
    expect(values('jr_jobs_by_queue', { queue: 'pay', state: 'failed' })).toEqual([1]);
    expect(values('jr_jobs_by_name', { name: 'flaky', state: 'retrying' })).toEqual([1]);
    expect(values('jr_attempts_total', { node: 'w', name: 'sleep', outcome: 'completed' })).toEqual([2]);
    expect(values('jr_attempts_total', { name: 'sleep', outcome: 'failed' })).toEqual([0]);
    expect(values('jr_attempts_total', { name: 'fail', queue: 'pay', outcome: 'failed' })).toEqual([1]);
    expect(values('jr_job_wait_seconds_count', { name: 'sleep' })).toEqual([2]);
    expect(values('jr_job_run_seconds_bucket', { name: 'sleep', le: '0.1' })).toEqual([0]);
    expect(values('jr_job_run_seconds_bucket', { name: 'sleep', le: '60' })).toEqual([2]);
    expect(values('jr_job_measure_sum', { name: 'measure', label: 'rows' })).toEqual([500]);
    expect(values('jr_node_concurrency')).toEqual([7]);
    expect(values('jr_storage_up')).toEqual([1]);
    expect(values('jr_oldest_ready_job_age_seconds')).toEqual([0]);
    expect(values('nodejs_eventloop_lag_max_seconds')[0]).toBeGreaterThan(0);
  });

  test('the age of the oldest ready job grows while its queue is paused', async () => {
    const { app, options } = await startApp(storage.settings);
    const { origin, ready } = await startWithMetrics(options);
    await ready();
    await app.call('echo', {});
    await app.enqueue('echo', {}, { queue: 'mail', after: '1h', id: 'a' });
    await app.monitor().pauseQueue('mail');
    await app.monitor().runNow('a');
    await until(async () => (await scrape(origin)).values('jr_oldest_ready_job_age_seconds')[0]! > 0.2);
    expect((await scrape(origin)).values('jr_queue_paused', { queue: 'mail' })).toEqual([1]);
  });

  test('labels are bounded with their sums intact, and markup in them is text', async () => {
    const { app, options } = await startApp(storage.settings);
    const { origin } = await startWithMetrics(options);
    const names = [MARKUP, '__proto__', ...Array.from({ length: 298 }, (_, n) => `q${n}`)];
    await app.call('measure', { labels: names, value: 1 });
    await Promise.all(names.map((queue) => app.call('fail', {}, { queue }).catch(() => {})));

    const { text, all, values } = await scrape(origin);
    for (const [name, labels] of [
      ['jr_job_measure_sum', {}],
      ['jr_attempts_total', { outcome: 'failed' }],
      ['jr_jobs_by_queue', { state: 'failed' }],
    ] as const) {
      expect(values(name, labels), name).toHaveLength(201);
      expect(values(name, labels).reduce((a, b) => a + b)).toBe(300);
    }
    expect(text).not.toMatch(RAW_CONTROL);
    expect(all('jr_job_measure_sum')[0]!.labels.label).toContain('\\u001b[2J\\u000d\\u000a<b>"x"\\\\u009b');
  });
});

test('the checks show a Redis that is not there yet, goes away, or freezes', async () => {
  const port = await freePort();
  const { options } = await startApp();
  const { origin, status, ready } = await startWithMetrics(options, '--storage', `redis://127.0.0.1:${port}`);
  async function expectOutage() {
    await until(async () => (await status('/readyz')) === 503);
    const alive = await fetch(`${origin}/healthz`);
    expect(alive.status).toBe(200);
    expect(await alive.json()).toEqual({ ready: false, problems: [expect.stringMatching(/^w: .*(storage|redis)/i)] });
    const { values } = await scrape(origin);
    expect([values('jr_storage_up'), values('jr_node_ready'), values('jr_jobs')]).toEqual([[0], [0], []]);
  }
  await expectOutage();
  const redis = await startRedis({ port });
  await ready();
  await redis.stop();
  await expectOutage();
  await redis.start();
  await ready();
  redis.freeze();
  await expectOutage();
  redis.thaw();
  await ready();
  await until(async () => (await scrape(origin)).values('jr_storage_up')[0] === 1);
});

test('a stopping node is alive and not ready', async () => {
  const { app, options } = await startApp();
  const { node, status } = await startWithMetrics(options);
  await app.enqueue('sleep', { ms: 600_000 });
  await node.waitForLog('sleeping');
  node.signal('SIGTERM');
  await until(async () => (await status('/readyz')) === 503);
  expect([await status('/healthz'), await status('/other')]).toEqual([200, 404]);
});

test('a supervisor serves all its processes on one port, with every metric that the alerts and the manual name', async () => {
  const { app, options } = await startApp({ storage: (await startRedis()).url });
  const { node, origin, ready } = await startWithMetrics(options, '-n', '2');
  await ready();
  process.kill((await app.call('where', {}, { node: 'w.2', strictNode: true })).pid, 'SIGKILL');
  await node.waitForLog(/restarting/);
  await ready();
  for (const name of ['w.1', 'w.2']) await app.call('fail', {}, { node: name, strictNode: true }).catch(() => {});
  await app.call('measure', { labels: ['rows'], value: 1 });
  await app.monitor().pauseQueue('mail');

  const { text, all, values } = await scrape(origin);
  expect(values('jr_jobs', { state: 'failed' })).toEqual([2]);
  expect(values('jr_attempts_total', { name: 'fail', outcome: 'failed' })).toEqual([1, 1]);
  expect(values('jr_process_restarts_total')).toEqual([0, 1]);
  expect(values('jr_process_up')).toEqual([1, 1]);

  const read = (file) => readFileSync(join(ROOT, file), 'utf8');
  const used = [...read('examples/alerts.yml').matchAll(/\b((?:jr|nodejs)_\w+)(?:\{(\w+)=~?"([^"]+)"\})?/g)];
  expect(used.length).toBeGreaterThan(10);
  for (const [selector, name, label, choices] of used) {
    const wanted = label ? choices!.split('|').map((value) => ({ [label]: value })) : [{}];
    for (const labels of wanted) expect(all(name, labels), selector).not.toEqual([]);
  }
  const served = new Set(text.match(/(?<=^# TYPE )jr_\w+/gm));
  expect(new Set(read('docs/metrics.md').match(/(?<=^\| `)jr_\w+/gm))).toEqual(served);
});

test('prom-client is loaded only with --metrics-port', async () => {
  const source = `
    import { createRequire } from 'node:module';
    import { job } from 'job-reactor';
    job('loaded', () => Object.keys(createRequire(import.meta.url).cache).some((path) => path.includes('prom-client')));`;
  const { app, options } = await startApp({}, { 'reactor_jobs/loaded.js': source });
  await startJrNode(['--name', 'plain'], options);
  await startWithMetrics(options);
  const loadedOn = (node) => app.call('loaded', {}, { node, strictNode: true });
  expect([await loadedOn('plain'), await loadedOn('w')]).toEqual([false, true]);
});
