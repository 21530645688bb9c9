import assert from 'node:assert/strict';
import { sum } from '../harness/statistics.mjs';
import { endToEnd } from './phases.mjs';

/** @import { WorkloadSpec } from '../types.ts' */

const MASTERS = 3;
const SHARDS = 12;

/** @param {number[]} sizes */
const fullestOverMean = (sizes) => Math.max(...sizes) / (sum(sizes) / sizes.length);

/** @type {WorkloadSpec[]} */
export const scale = [
  {
    name: 'redis-cpu',
    about: 'Redis CPU a job, and the ceiling of one shard that follows from it',
    rounds: 3,
    rows: [
      { key: 'cpu', title: 'Redis CPU a job, end to end', unit: 'µs' },
      { key: 'ceiling', title: 'Ceiling of one shard (calculated: one core ÷ that)', unit: 'jobs/s' },
    ],
    async run(lab, jobs) {
      await lab.open();
      await lab.connectNode();
      const { cpu } = await endToEnd(lab, jobs);
      return { cpu: cpu.redis, ceiling: 1e6 / cpu.redis };
    },
  },
  {
    name: 'shards',
    about: `How evenly ${SHARDS} shards fill on a Cluster of ${MASTERS} masters`,
    rows: [
      { key: 'shard', title: `Bytes in the fullest of ${SHARDS} shards, against the mean`, unit: '×' },
      { key: 'master', title: `Bytes in the fullest of ${MASTERS} masters, against the mean`, unit: '×' },
    ],
    async run(lab, jobs) {
      await lab.open({ masters: MASTERS, shards: SHARDS });
      await lab.measure('fill', jobs, () => lab.send('enqueue', jobs));
      const masters = await Promise.all(lab.servers.map((server) => server.keySizes()));
      /** @type {Map<string, number>} */
      const shards = new Map();
      for (const [key, bytes] of masters.flat()) {
        const tag = key.slice(0, key.indexOf('}') + 1);
        shards.set(tag, (shards.get(tag) ?? 0) + bytes);
      }
      assert.equal(shards.size, SHARDS);
      await lab.startNode();
      await lab.ran();
      await lab.verify();
      return {
        shard: fullestOverMean([...shards.values()]),
        master: fullestOverMean(masters.map((keys) => sum(keys.map(([, bytes]) => bytes)))),
      };
    },
  },
];
