import assert from 'node:assert/strict';
import type { JobState } from '../../core/index.ts';
import type { ScanQuery, Tally } from '../contract.ts';
import { BUCKET } from '../rules.ts';
import { type Checks, HOUR, nameOf, namesOf, type Rig, same, SOON } from './rig.ts';

type Filter = ({ state: JobState } | { label: string }) & Pick<ScanQuery, 'name' | 'queue'>;
type Between = (names: string[]) => Promise<void>;

/** The names that a whole scan meets, in its order. */
async function walk(rig: Rig, filter: Filter, limit: number, betweenPages?: Between): Promise<string[]> {
  const names = new Set<string>();
  let cursor: string | undefined;
  do {
    const page = await rig.shard.scan({ ...filter, cursor, limit });
    for (const name of namesOf(page.jobs)) names.add(name);
    await betweenPages?.(namesOf(page.jobs));
    ({ cursor } = page);
  } while (cursor !== undefined);
  return [...names];
}

async function scan(rig: Rig, filter: Filter, betweenPages?: Between): Promise<string> {
  return (await walk(rig, filter, 3, betweenPages)).toSorted().join(' ');
}

export const READING: Checks = {
  async 'load answers in order, with nothing for an unknown id'(rig) {
    await rig.add('a b');
    const jobs = await rig.shard.load(['b', 'unknown', 'a'].map((name) => rig.id(name)));
    same(
      jobs.map((job) => job && nameOf(job.id)),
      ['b', undefined, 'a'],
    );
    same(await rig.shard.load([]), []);
  },

  async 'scan finds jobs by state, name and queue'(rig) {
    for (const [state, delay] of [
      ['ready', undefined],
      ['scheduled', HOUR],
    ] as const) {
      const s = state[0]!;
      await rig.add(`${s}1 ${s}2 ${s}3 ${s}4`, { delay });
      await rig.add(`${s}5`, { delay, name: 'other' });
      await rig.add(`${s}6`, { delay, queue: 'q' });
      assert.equal(await scan(rig, { state }), `${s}1 ${s}2 ${s}3 ${s}4 ${s}5 ${s}6`);
      same([await scan(rig, { state, name: 'other' }), await scan(rig, { state, queue: 'q' })], [`${s}5`, `${s}6`]);
    }
    await (await rig.node()).claim(2);
    same([await scan(rig, { state: 'running' }), await scan(rig, { state: 'failed' })], ['r1 r2', '']);
  },

  async 'scan finds jobs by tag, flow, parent and recurrence'(rig) {
    const node = await rig.node();
    await rig.add('a');
    await node.claim();
    await node.end('a', {}, [rig.job('child', { parent: rig.id('a') })]);
    await rig.add('t1 t2 t3 t4 t5', { tags: ['x', 'order:17'] });
    await rig.command('t5', 'destroy');
    await rig.addFlow({ member: {} });
    await rig.add('recurring', { period: HOUR });
    const labels = ['torder:17', `f${rig.id('flow')}`, `p${rig.id('a')}`, 'r', 'tnone'];
    same(await Promise.all(labels.map((label) => scan(rig, { label }))), [
      't1 t2 t3 t4',
      'member',
      'child',
      'recurring',
      '',
    ]);
  },

  async 'a scan misses no job while those that it has seen are removed'(rig) {
    const names = 'a b c d e f g h i j';
    const destroy = async (seen: string[]): Promise<void> => {
      for (const name of seen) await rig.command(name, 'destroy');
    };
    for (const filter of [
      { state: 'ready' },
      { state: 'scheduled' },
      { state: 'cancelled' },
      { label: 'tx' },
    ] as Filter[]) {
      const state = 'state' in filter && filter.state;
      await rig.add(names, { ownId: true, tags: ['x'], delay: state === 'scheduled' ? HOUR : undefined });
      if (state === 'cancelled') for (const name of names.split(' ')) await rig.command(name, 'cancel');
      assert.equal(await scan(rig, filter, destroy), names);
    }
  },

  async 'jobs keep their order from one scan to the next, as others come and go'(rig) {
    const node = await rig.node();
    const addRunning = async (prefix: string, count: number): Promise<void> => {
      await rig.add(Array.from({ length: count }, (_, index) => prefix + index).join(' '), { tags: ['x'] });
      while (await node.claim());
    };
    const order = async (filter: Filter): Promise<string[]> =>
      (await walk(rig, filter, 500)).filter((name) => name.startsWith('old'));
    const orders = (): Promise<string[][]> => Promise.all([order({ state: 'running' }), order({ label: 'tx' })]);
    await addRunning('old', 20);
    const before = await orders();
    await addRunning('new', 600);
    same([before[0]!.length, before[1]!.length], [20, 20]);
    same(await orders(), before);
  },

  async 'the overview has the counts, the oldest ready job and the nodes'(rig) {
    const node = await rig.node();
    assert.equal((await rig.shard.overview()).oldestReadyAt, undefined);
    await rig.add('a b c');
    await rig.add('d', { name: 'other', queue: 'q', delay: HOUR });
    const { now } = await node.visit({ slots: 1 });
    const { counts, oldestReadyAt, nodes } = await rig.shard.overview();
    same(
      counts.toSorted((a, b) => a.state.localeCompare(b.state)),
      [
        { queue: 'default', name: 'job', state: 'ready', count: 2 },
        { queue: 'default', name: 'job', state: 'running', count: 1 },
        { queue: 'q', name: 'other', state: 'scheduled', count: 1 },
      ],
    );
    assert.equal(oldestReadyAt, (await rig.load('b'))!.enqueuedAt);
    same(
      nodes.map(({ profile, running, seenAt }) => [profile, running, seenAt >= now]),
      [[node.profile, 1, true]],
    );
  },

  async 'history adds up the tallies of nodes and the failures that storage decides on'(rig) {
    const node = await rig.node();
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
    const { now } = await node.visit({ tallies: [tally] });
    await node.visit({ tallies: [{ ...tally, waitMax: 9, runMax: 1 }] });
    await rig.add('a', { expiresIn: SOON });
    await rig.reach('a', 'failed');
    for (const resolution of ['minute', 'hour'] as const) {
      // The exchanges may lie either side of a bucket's end.
      const times = [-1, 0, 1].map((n) => now - (now % BUCKET[resolution]) + n * BUCKET[resolution]);
      const [before, ...buckets] = await rig.shard.history(resolution, times);
      const figures = (name: string, field: Exclude<keyof Tally, 'name'>): number[] =>
        buckets.flat().flatMap((each) => (each.name === name ? each[field] : []));
      const sum = (...which: Parameters<typeof figures>): number => figures(...which).reduce((a, b) => a + b, 0);
      const sums = (['completed', 'failed', 'retried', 'runs', 'waitSum', 'runSum'] as const).map((field) =>
        sum('other', field),
      );
      same([before, sums, sum('job', 'failed')], [[], [2, 4, 6, 8, 10, 12], 1]);
      same([Math.max(...figures('other', 'waitMax')), Math.max(...figures('other', 'runMax'))], [9, 8]);
    }
  },
};
