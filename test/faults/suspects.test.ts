// Many jobs that have been through two crashes: they end soon, urgent jobs get by, and the culprit alone is blamed.
import { expect, test } from 'vitest';
import { enqueueHeard, range, startSite } from './support.ts';
import { eachStorage, until } from '../support/index.ts';

eachStorage((storage) => {
  test.each([100, 8])(
    '%i suspects end within 15 s, and an urgent job starts within 2 s',
    { timeout: 60_000 },
    async (count) => {
      const site = await startSite({ ...storage.settings, concurrency: 100 });
      const jobs = await Promise.all(range(count).map((key) => enqueueHeard(site.app, 'survivor', { key })));
      for (const [index, name] of ['a', 'b'].entries()) {
        const node = await site.node(name);
        await until(() => site.notes('start').length === count * (index + 1));
        await node.kill();
      }
      const killedAt = Date.now();
      await site.node('c');
      await until(() => site.notes('end').length > 0);

      const enqueuedAt = Date.now();
      await site.app.call('quick', { key: 'urgent' }, { priority: -1 });
      expect(site.notes('start', 'urgent')[0]!.at - enqueuedAt).toBeLessThan(2000);
      expect(site.notes('end').length).toBeLessThan(count);
      await until(() => jobs.every(({ heard }) => heard[0]));
      expect(Date.now() - killedAt).toBeLessThan(15_000);
      expect(jobs.map(({ heard }) => heard)).toEqual(range(count).map((result) => [{ result }]));
    },
  );

  test('a poison job among 60 suspects is found, and alone blamed', { timeout: 90_000 }, async () => {
    const site = await startSite({ ...storage.settings, concurrency: 100 });
    const jobs = await Promise.all(range(60).map((key) => enqueueHeard(site.app, 'latePoison', { key })));
    for (const [index, name] of ['a', 'b'].entries()) {
      const node = await site.node(name);
      await until(() => site.notes('start').length === 60 * (index + 1));
      await node.kill();
    }
    for (const name of ['c', 'd']) await (await site.node(name)).exited;
    await site.node('e');

    await until(() => jobs.every(({ heard }) => heard[0]));
    const failed = jobs.flatMap(({ heard }, key) => (heard[0]!.error ? [[key, heard[0]!.error.code]] : []));
    expect(failed).toEqual([[30, 'JOB_CRASHED']]);
    await site.noted('failure', 30);
    expect(site.notes('failure')).toHaveLength(1);
  });
});
