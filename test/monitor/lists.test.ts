import type { BulkProgress } from 'job-reactor/monitor';
import { expect, test } from 'vitest';
import { eachMonitor, NO_JOBS, runs } from './support.ts';
import { until } from '../support/index.ts';

const LATER = { after: '1h' };

eachMonitor((start) => {
  test('filters combine, and search reads ids exactly, and names, tags, args and errors in any case', async () => {
    const { add, listed } = await start();
    const a = await add('failed', 'fails', { message: 'x', to: 'Zoë "Z" C:\\tmp' }, { id: 'order-17', queue: 'mail' });
    const b = await add('retrying', 'stumbles', { cents: 1999n }, { tags: ['shop:EU', 'big'] });
    const c = await add('scheduled', 'works', { rate: '100%' }, { ...LATER, queue: 'mail', tags: ['big'] });
    const cases: Array<[object, string[]]> = [
      [{ name: 'works' }, [c]],
      [{ queue: 'mail' }, [a, c]],
      [{ queue: 'mail', state: 'failed' }, [a]],
      [{ tag: 'big' }, [b, c]],
      [{ tag: 'big', queue: 'mail' }, [c]],
      [{ tag: 'big', state: 'retrying' }, [b]],
      [{ tag: 'shop' }, []],
      [{ search: 'order-17' }, [a]],
      [{ search: 'order-17', state: 'ready' }, []],
      [{ search: 'der-1' }, [a]],
      [{ search: 'ORDER-17' }, []],
      [{ search: 'STUMBLES' }, [b]],
      [{ search: 'shop:eu' }, [b]],
      [{ search: 'ZOË "z" c:\\t' }, [a]],
      [{ search: '1999' }, [b]],
      [{ search: 'rangeerror: stumble 1' }, [b]],
      [{ search: 'E_TRIP' }, [b]],
      [{ search: '0%' }, [c]],
      [{ search: '.*' }, []],
    ];
    for (const [filter, ids] of cases)
      expect((await listed(filter)).toSorted(), JSON.stringify(filter)).toEqual(ids.toSorted());
  });

  test.each([
    ['ready', 'works', { queue: 'held' }],
    ['scheduled', 'works', LATER],
    ['running', 'hangs', {}],
    ['failed', 'fails', {}],
  ] as const)('pages of %s jobs hold each job once, while others are removed', async (state, name, options) => {
    const { monitor, addMany, listed } = await start({ concurrency: 700 });
    await monitor.pauseQueue('held');
    const ids = await addMany(700, name, { ...options, tags: ['all'] }, (index) => ({
      kind: index % 7 ? 'a' : 'rare',
    }));
    await until(async () => (await monitor.counts())[state] === 700);
    expect((await listed({ state, limit: 64 })).toSorted()).toEqual(ids.toSorted());
    expect((await listed({ tag: 'all', limit: 64 })).toSorted()).toEqual(ids.toSorted());
    const rare = ids.filter((_, index) => index % 7 === 0);
    expect((await listed({ search: 'rare"', limit: 9 })).toSorted()).toEqual(rare.toSorted());

    for (const filter of [{ state }, { state, search: 'kind' }]) {
      const before = await listed({ state, limit: 1000 });
      const { jobs, cursor } = await monitor.list({ ...filter, limit: 30 });
      expect(jobs).toHaveLength(30);
      await Promise.all(jobs.map(({ id }) => monitor.destroy(id)));
      const rest = await listed({ ...filter, cursor, limit: 300 });
      expect([...jobs.map(({ id }) => id), ...rest].toSorted()).toEqual(before.toSorted());
    }
  });

  test('the latest failure comes first', async () => {
    const { add, monitor, listed, startNode } = await start();
    await startNode('worker_2');
    const ids: string[] = [];
    for (let index = 0; index < 8; index++) {
      const id = await add('failed', 'fails', {}, { node: `worker_${1 + (index % 2)}`, strictNode: true });
      const { finishedAt } = (await monitor.load(id))!;
      await until(() => Date.now() > +finishedAt!);
      ids.unshift(id);
    }
    expect(await listed({ state: 'failed', limit: 3 })).toEqual(ids);
  });

  test('a search does a bounded amount of work for each page, and finds a whole id at once', async () => {
    const { monitor, addMany, listed } = await start();
    const ids = await addMany(6500, 'works', LATER, (index) => ({ word: index === 6499 ? 'needle' : 'hay' }));
    const page = await monitor.list({ search: 'no such text' });
    expect(page).toMatchObject({ jobs: [], cursor: expect.any(String) });
    expect(page.scanned).toBeLessThanOrEqual(5500);
    expect(await listed({ search: 'needle' })).toEqual([ids.at(-1)]);
    expect((await monitor.list({ search: ids.at(-1) })).jobs).toMatchObject([{ id: ids.at(-1) }]);
  });

  test('a bulk action reports progress, can be stopped, and goes on from its cursor', async () => {
    const { monitor, addMany } = await start();
    await addMany(1700, 'works', LATER);
    await addMany(5, 'fails', LATER);
    const filter = { name: 'works' };
    await expect(monitor.bulk('cancel', filter, { signal: AbortSignal.abort() })).rejects.toThrow(/aborted/);

    const stop = new AbortController();
    const first = await monitor.bulk('cancel', filter, { signal: stop.signal, onProgress: () => stop.abort() });
    const second = await monitor.bulk('cancel', filter, { cursor: first.cursor, chunks: 1 });
    expect([first.changed, second.changed]).toEqual([500, 500]);
    const seen: BulkProgress[] = [];
    const last = await monitor.bulk('cancel', filter, { cursor: second.cursor, onProgress: (step) => seen.push(step) });
    expect(seen.map(({ changed }) => changed)).toEqual([500, 700]);
    expect(last).toEqual({ ...seen[1], cursor: undefined });
    expect(await monitor.counts()).toEqual({ ...NO_JOBS, cancelled: 1700, scheduled: 5 });
  });

  test('each bulk action takes the states that it suits, narrowed by where', async () => {
    const { monitor, add, reaches } = await start();
    const done = await add('completed', 'works');
    const [eu, us] = await Promise.all(['eu', 'us'].map((shop) => add('failed', 'fails', { shop, once: true })));
    const later = await add('scheduled', 'works', {}, LATER);
    await add('running', 'hangs');
    await add('paused', 'asks');

    expect(await monitor.bulk('retry', {}, { where: ({ args }: any) => args.shop !== 'us' })).toMatchObject({
      changed: 1,
    });
    expect(await monitor.bulk('runNow')).toMatchObject({ changed: 1 });
    await Promise.all([reaches(eu!, 'completed'), reaches(later, 'completed')]);
    expect(await monitor.bulk('resume')).toMatchObject({ changed: 1 });
    expect(await monitor.bulk('cancel')).toMatchObject({ changed: 2 });
    expect(await monitor.clear({ state: 'cancelled' })).toMatchObject({ changed: 2 });
    expect(await monitor.counts()).toEqual({ ...NO_JOBS, completed: 3, failed: 1 });
    expect([(await monitor.load(done))!.state, runs.get(us!)]).toEqual(['completed', 1]);
  });

  test('a bulk action does not read the states that have no job of that name', async () => {
    const { monitor, addMany } = await start(false);
    await addMany(600, 'fails', LATER);
    await addMany(3, 'works');
    expect(await monitor.bulk('cancel', { name: 'works' })).toMatchObject({ scanned: 3, changed: 3 });
  });

  test('a bulk retry runs each job once, though they fail again while it goes on', async () => {
    const { monitor, addMany } = await start();
    const ids = await addMany(1100, 'stumbles');
    const settled = () => until(async () => (await monitor.counts()).retrying === 1100);
    let [cursor, changed] = [undefined as string | undefined, 0];
    do {
      await settled();
      const part = await monitor.bulk('retry', { state: 'retrying' }, { cursor, chunks: 1 });
      [cursor, changed] = [part.cursor, changed + part.changed];
    } while (cursor && changed <= 1100);
    await settled();
    expect(changed).toBe(1100);
    expect(new Set(ids.map((id) => runs.get(id)))).toEqual(new Set([2]));
  });
});
