import assert from 'node:assert/strict';
import type { JobState } from '../../core/index.ts';
import type { ScanQuery, Tally } from '../contract.ts';
import { BUCKET } from '../rules.ts';
import { assertJsonEqual } from './assertions.ts';
import { HOUR, nameOf, namesOf, SOON } from './fixtures.ts';
import type { Checks, Harness } from './harness.ts';

type Filter = ({ state: JobState } | { label: string }) & Pick<ScanQuery, 'name' | 'queue'>;
type BetweenPages = (names: string[]) => Promise<void>;

/** Scans to the end, `limit` jobs a page, and returns the names in the order that they came. */
async function scanNames(
  harness: Harness,
  filter: Filter,
  limit: number,
  betweenPages?: BetweenPages,
): Promise<string[]> {
  const names = new Set<string>();
  let cursor: string | undefined;
  do {
    const page = await harness.shard.scan({ ...filter, cursor, limit });
    for (const name of namesOf(page.jobs)) names.add(name);
    await betweenPages?.(namesOf(page.jobs));
    ({ cursor } = page);
  } while (cursor !== undefined);
  return [...names];
}

async function scanSorted(harness: Harness, filter: Filter, betweenPages?: BetweenPages): Promise<string> {
  return (await scanNames(harness, filter, 3, betweenPages)).toSorted().join(' ');
}

export const READING: Checks = {
  async 'load answers in order, with nothing for an unknown id'(harness) {
    await harness.add('a b');
    const jobs = await harness.shard.load(['b', 'unknown', 'a'].map((name) => harness.id(name)));
    assertJsonEqual(
      jobs.map((job) => job && nameOf(job.id)),
      ['b', undefined, 'a'],
    );
    assertJsonEqual(await harness.shard.load([]), []);
  },

  async 'scan finds jobs by state, name and queue'(harness) {
    for (const [state, delay] of [
      ['ready', undefined],
      ['scheduled', HOUR],
    ] as const) {
      const s = state[0]!;
      await harness.add(`${s}1 ${s}2 ${s}3 ${s}4`, { delay });
      await harness.add(`${s}5`, { delay, name: 'other' });
      await harness.add(`${s}6`, { delay, queue: 'q' });
      assert.equal(await scanSorted(harness, { state }), `${s}1 ${s}2 ${s}3 ${s}4 ${s}5 ${s}6`);
      assertJsonEqual(
        [await scanSorted(harness, { state, name: 'other' }), await scanSorted(harness, { state, queue: 'q' })],
        [`${s}5`, `${s}6`],
      );
    }
    await (await harness.addNode()).claim(2);
    assertJsonEqual(
      [await scanSorted(harness, { state: 'running' }), await scanSorted(harness, { state: 'failed' })],
      ['r1 r2', ''],
    );
  },

  async 'scan finds jobs by tag, flow, parent and recurrence'(harness) {
    const node = await harness.addNode();
    await harness.add('a');
    await node.claim();
    await node.end('a', {}, [harness.job('child', { parent: harness.id('a') })]);
    await harness.add('t1 t2 t3 t4 t5', { tags: ['x', 'order:17'] });
    await harness.command('t5', 'destroy');
    await harness.addFlow({ member: {} });
    await harness.add('recurring', { period: HOUR });
    const labels = ['torder:17', `f${harness.id('flow')}`, `p${harness.id('a')}`, 'r', 'tnone'];
    assertJsonEqual(await Promise.all(labels.map((label) => scanSorted(harness, { label }))), [
      't1 t2 t3 t4',
      'member',
      'child',
      'recurring',
      '',
    ]);
  },

  async 'a scan misses no job while those that it has seen are removed'(harness) {
    const names = 'a b c d e f g h i j';
    const destroy = async (seen: string[]): Promise<void> => {
      for (const name of seen) await harness.command(name, 'destroy');
    };
    for (const filter of [
      { state: 'ready' },
      { state: 'scheduled' },
      { state: 'cancelled' },
      { label: 'tx' },
    ] as Filter[]) {
      const state = 'state' in filter && filter.state;
      await harness.add(names, { ownId: true, tags: ['x'], delay: state === 'scheduled' ? HOUR : undefined });
      if (state === 'cancelled') for (const name of names.split(' ')) await harness.command(name, 'cancel');
      assert.equal(await scanSorted(harness, filter, destroy), names);
    }
  },

  async 'jobs keep their order from one scan to the next, as others come and go'(harness) {
    const node = await harness.addNode();
    const addRunning = async (prefix: string, count: number): Promise<void> => {
      await harness.add(Array.from({ length: count }, (_, index) => prefix + index).join(' '), { tags: ['x'] });
      while (await node.claim());
    };
    const order = async (filter: Filter): Promise<string[]> =>
      (await scanNames(harness, filter, 500)).filter((name) => name.startsWith('old'));
    const orders = (): Promise<string[][]> => Promise.all([order({ state: 'running' }), order({ label: 'tx' })]);
    await addRunning('old', 20);
    const before = await orders();
    await addRunning('new', 600);
    assertJsonEqual([before[0]!.length, before[1]!.length], [20, 20]);
    assertJsonEqual(await orders(), before);
  },

  async 'the overview has the counts, the oldest ready job and the nodes'(harness) {
    const node = await harness.addNode();
    assert.equal((await harness.shard.overview()).oldestReadyAt, undefined);
    await harness.add('a b c');
    await harness.add('d', { name: 'other', queue: 'q', delay: HOUR });
    const { now } = await node.exchange({ slots: 1 });
    const { counts, oldestReadyAt, nodes } = await harness.shard.overview();
    assertJsonEqual(
      counts.toSorted((a, b) => a.state.localeCompare(b.state)),
      [
        { queue: 'default', name: 'job', state: 'ready', count: 2 },
        { queue: 'default', name: 'job', state: 'running', count: 1 },
        { queue: 'q', name: 'other', state: 'scheduled', count: 1 },
      ],
    );
    assert.equal(oldestReadyAt, (await harness.load('b'))!.enqueuedAt);
    assertJsonEqual(
      nodes.map(({ profile, running, seenAt }) => [profile, running, seenAt >= now]),
      [[node.profile, 1, true]],
    );
  },

  async 'history adds up the tallies of nodes and the failures that storage decides on'(harness) {
    const node = await harness.addNode();
    const tally: Tally = {
      name: 'other',
      completed: 1,
      failed: 2,
      retried: 3,
      runs: 4,
      waitSum: 5,
      runSum: 6,
      waitMax: 7,
      runMax: 8,
    };
    const { now } = await node.exchange({ tallies: [tally] });
    await node.exchange({ tallies: [{ ...tally, waitMax: 9, runMax: 1 }] });
    await harness.add('a', { expiresIn: SOON });
    await harness.waitForState('a', 'failed');
    for (const resolution of ['minute', 'hour'] as const) {
      // The exchanges may lie either side of a bucket's end.
      const times = [-1, 0, 1].map((n) => now - (now % BUCKET[resolution]) + n * BUCKET[resolution]);
      const [before, ...buckets] = await harness.shard.history(resolution, times);
      const figures = (name: string, field: Exclude<keyof Tally, 'name'>): number[] =>
        buckets.flat().flatMap((each) => (each.name === name ? each[field] : []));
      const sum = (...which: Parameters<typeof figures>): number => figures(...which).reduce((a, b) => a + b, 0);
      const sums = (['completed', 'failed', 'retried', 'runs', 'waitSum', 'runSum'] as const).map((field) =>
        sum('other', field),
      );
      assertJsonEqual([before, sums, sum('job', 'failed')], [[], [2, 4, 6, 8, 10, 12], 1]);
      assertJsonEqual([Math.max(...figures('other', 'waitMax')), Math.max(...figures('other', 'runMax'))], [9, 8]);
    }
  },
};
