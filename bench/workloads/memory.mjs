import { setTimeout as sleep } from 'node:timers/promises';
import { sum } from '../harness/statistics.mjs';
import { count } from './phases.mjs';

/** @import { WorkloadSpec } from '../types.ts' */
/** @import { RedisServer } from '../harness/redis.mjs' */

const STRETCHES = 10;
const IDLE_MS = 5000;

/** @param {RedisServer} redis */
async function bytesBesideHistory(redis) {
  const sizes = await redis.keySizes();
  return sum(sizes.filter(([key]) => !/\}:history/.test(key)).map(([, bytes]) => bytes));
}

/** @type {WorkloadSpec[]} */
export const memory = [
  {
    name: 'soak',
    about: 'Heaps over 5,000,000 jobs, with one long job running throughout',
    systems: ['redis', 'memory'],
    scale: 50,
    rows: [
      { key: 'app', title: (jobs) => `App heap growth over ${count(jobs)} jobs`, unit: 'MB', atMost: 2 },
      { key: 'node', title: 'Node heap growth', unit: 'MB', atMost: 2 },
      { key: 'peak', title: 'Node resident memory, peak', unit: 'MB', atMost: 150 },
      { key: 'keys', title: 'Growth of Redis keys, history aside', unit: 'KB', atMost: 10 },
      { key: 'used', title: 'Growth of all Redis memory, with history and scripts', unit: 'KB' },
    ],
    async run(lab, jobs) {
      await lab.open();
      await lab.connectNode();
      const weighRedis = async () =>
        lab.hasRedis ? { keys: await bytesBesideHistory(lab.redis), used: await lab.redis.memory() } : undefined;
      const before = await weighRedis();
      await lab.app.call('startLongJob');

      /** @type {Array<Record<'app' | 'node', { heap: number, peak: number }>>} */
      const samples = [];
      await lab.measure('run', jobs, async () => {
        while (samples.length < STRETCHES) {
          await lab.sendAndRun('enqueue', Math.ceil(jobs / STRETCHES));
          await lab.verify(1);
          samples.push({ app: await lab.app.call('memory'), node: await lab.node.call('memory') });
        }
      });
      await lab.app.call('endLongJob');
      await lab.verify();

      // From the first sample, by when code is compiled and buffers have their size, to the highest.
      /** @param {'app' | 'node'} role */
      const growth = (role) => Math.max(...samples.map((sample) => sample[role].heap)) - samples[0][role].heap;
      const after = await weighRedis();
      const keys = before && after && (after.keys - before.keys) / 1000;
      const used = before && after && (after.used - before.used) / 1000;
      return { app: growth('app'), node: growth('node'), peak: samples[STRETCHES - 1].node.peak, keys, used };
    },
  },
  {
    name: 'idle',
    about: 'The CPU of a node with nothing to do',
    systems: ['redis', 'memory'],
    scale: 0.01,
    rows: [{ key: 'share', title: 'CPU of an idle node', unit: '% of a core', atMost: 1 }],
    async run(lab, jobs) {
      await lab.open();
      await lab.connectNode();
      await lab.sendAndRun('enqueue', jobs);
      await lab.verify();
      // V8 compiles in the background, and collects garbage once, about 8 s after a process has gone quiet.
      await sleep(2 * IDLE_MS);
      const before = await lab.node.call('cpu');
      await sleep(IDLE_MS);
      return { share: (((await lab.node.call('cpu')) - before) / 1000 / IDLE_MS) * 100 };
    },
  },
];
