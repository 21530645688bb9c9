// Limits, order and schedules when a real node process is killed.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { deploy, upTo } from './deployment.ts';
import { eachStorage, startJrNode, tempProject, until } from '../support/index.ts';

const JOBS = `
import { appendFileSync } from 'node:fs';
import { job } from 'job-reactor';

const handler = (args, ctx) => {
  appendFileSync('runs', JSON.stringify({ ...args, node: ctx.node, slot: ctx.scheduledFor }) + '\\n');
  return args.hangs && ctx.node === 'doomed' ? new Promise(() => {}) : undefined;
};
job('single', { concurrency: 1 }, handler);
job('ordered', { concurrency: 1 }, handler);
job('beat', handler);
`;

eachStorage((storage) => {
  describe.each(storage.kind === 'redis' ? [1, 3] : [1])('with %i shards', (shards) => {
    async function start() {
      const cwd = tempProject({ 'reactor_jobs/jobs.js': JOBS, runs: '' });
      const site = await deploy(storage, { nodes: 0, shards });
      const env = { ...storage.env, JR_SHARDS: `${shards}` };
      const node = (name: string) =>
        startJrNode(['--name', name, '--distributor', `127.0.0.1:${site.ports[0]}`], { cwd, env });
      const runs = (kind: string) =>
        readFileSync(join(cwd, 'runs'), 'utf8')
          .split('\n')
          .slice(0, -1)
          .map((line) => JSON.parse(line))
          .filter((run) => run.kind === kind);
      return { app: site.app, node, runs };
    }

    test("a killed node's permits come back, its groups stay in order, and its schedule goes on", async () => {
      const { app, node, runs } = await start();
      const doomed = await node('doomed');
      const calls = upTo(5).flatMap((n) => [
        app.call('single', { kind: 'single', n, hangs: true }),
        app.call('ordered', { kind: 'ordered', n, hangs: n === 2 }, { group: 'account' }),
      ]);
      await app.schedule('beat', 'beat', { kind: 'beat', hangs: true }, { period: '100ms' });
      await until(() => runs('single').length > 0 && runs('ordered').length >= 3 && runs('beat').length > 0);
      await Promise.all([node('a'), node('b')]);
      expect(['single', 'ordered', 'beat'].map((kind) => runs(kind).length)).toEqual([1, 3, 1]);

      await doomed.kill();
      await Promise.all(calls);
      await until(() => runs('beat').length >= 5);

      expect(runs('single')).toHaveLength(6);
      expect(runs('ordered').map(({ n }) => n)).toEqual([0, 1, 2, 2, 3, 4]);
      const slots = runs('beat').map(({ slot }) => Date.parse(slot));
      expect(new Set(slots.slice(1)).size).toBe(slots.length - 1);
      expect(slots.filter((slot) => (slot - slots[0]!) % 100 !== 0)).toEqual([]);
    });
  });
});
