// The app's commands for the workloads that only job-reactor runs. Their jobs are in systems/job-reactor-jobs.mjs.
import assert from 'node:assert/strict';
import { median, now } from '../harness/statistics.mjs';
import { until } from '../harness/until.mjs';
import { argsFor } from './args.mjs';
import { sendAll } from './send-all.mjs';

/** @import { Range } from '../types.ts' */
/** @import { Flow, JobReactor } from '../../dist/job-reactor/main.js' */
/** @import { Counts, JobFilter } from '../../dist/job-reactor/monitor.js' */
/** @typedef {[onSuccess: (args: unknown) => void, onError: (args: unknown, error: Error) => void]} Feedbacks */

const LIVE_GROUPS = 100;

/**
 * The median time of a few calls, after one that loads the scripts.
 * @param {() => Promise<unknown>} call
 */
async function timed(call) {
  const times = [];
  for (let count = 0; count < 6; count++) {
    const start = performance.now();
    await call();
    times.push(performance.now() - start);
  }
  return median(times.slice(1));
}

/**
 * Stores the flow that `build` fills, and resolves when the job that it passed `last` to has ended.
 * @param {JobReactor} reactor
 * @param {(flow: Flow, last: Feedbacks) => void} build
 * @returns {Promise<unknown>}
 */
function runFlow(reactor, build) {
  return new Promise((resolve, reject) => {
    const flow = reactor.flow();
    build(flow, [resolve, (_args, error) => reject(error)]);
    flow.enqueue().catch(reject);
  });
}

/** @param {() => JobReactor} reactor */
export function featureCommands(reactor) {
  const counts = () => reactor().monitor().counts();
  return {
    counts,

    /** @param {Range & { names: number }} input */
    enqueueNamed({ from, count, names }) {
      const all = Array.from({ length: names }, (_, index) => `work-${index}`);
      return sendAll({ from, count, inFlight: 1000 }, (index) => reactor().enqueue(all[index % names], argsFor(index)));
    },

    /** @param {Range & { groups?: number }} input */
    enqueueGrouped: ({ from, count, groups = LIVE_GROUPS }) =>
      sendAll({ from, count, inFlight: 1000 }, (index) =>
        reactor().enqueue('turn', argsFor(index), { group: `live-${index % groups}` }),
      ),

    /** @param {Range} range */
    enqueueStepped: ({ from, count }) =>
      sendAll({ from, count, inFlight: 1000 }, (index) => reactor().enqueue('three-steps', argsFor(index))),

    /** @param {Range} range */
    enqueueSingleWrites: ({ from, count }) =>
      sendAll({ from, count, inFlight: 1000 }, (index) => reactor().enqueue('write-one', argsFor(index))),

    /** @param {Range} range */
    enqueueBatchedWrites: ({ from, count }) =>
      sendAll({ from, count, inFlight: 1000 }, (index) => reactor().enqueue('write-many', argsFor(index))),

    /**
     * One job, then two that need it, then one that needs both. 250 flows in flight are 1,000 jobs.
     * @param {Range} range
     */
    enqueueDiamonds: ({ from, count }) =>
      sendAll({ from, count, inFlight: 250, step: 4 }, (first) => {
        const flow = reactor().flow();
        const top = flow.add('work', argsFor(first));
        const left = flow.add('work', argsFor(first + 1), { needs: top });
        const right = flow.add('work', argsFor(first + 2), { needs: top });
        flow.add('work', argsFor(first + 3), { needs: [left, right] });
        return flow.enqueue();
      }),

    /**
     * Leaves each group with a job that cannot start: half behind a retry, and half behind a rate limit.
     * @param {{ groups: number }} input
     */
    async blockGroups({ groups }) {
      await sendAll({ from: 0, count: groups, inFlight: 500 }, async (index) => {
        const name = index % 2 ? 'hourly' : 'turn';
        const options = { group: `blocked-${index}` };
        await reactor().enqueue(name, { block: true }, options);
        await reactor().enqueue(name, { block: true }, options);
      });
      /** @param {Counts} counts */
      const settled = ({ ready, running }) => ready === groups && running === 0;
      await until('the groups are blocked', async () => settled(await counts()), 120_000);
    },

    /** @param {{ count: number }} input */
    async addSleepers({ count }) {
      const before = (await counts()).scheduled;
      await sendAll({ from: 0, count, inFlight: 1000 }, (index) => reactor().enqueue('sleeper', argsFor(index)));
      await until('they all sleep', async () => (await counts()).scheduled === before + count, 600_000);
    },

    /**
     * Has jobs wait, and wakes them one at a time. Returns the median time from `send` until the handler went on.
     * @param {Range} range
     */
    async wake({ from, count }) {
      /** @type {Array<Promise<number>>} */
      const results = [];
      for (let index = from; index < from + count; index++)
        results.push(reactor().call('listener', argsFor(index), { id: `listener-${index}` }));
      await until('they all wait', async () => (await counts()).waiting === count);
      const times = [];
      for (const [offset, result] of results.entries()) {
        await reactor().send(`listener-${from + offset}`, 'go', now());
        times.push(await result);
      }
      return median(times);
    },

    async startLongJob() {
      await reactor().enqueue('long', {}, { id: 'long' });
      await until('the long job runs', async () => (await counts()).running === 1);
    },

    async endLongJob() {
      const { state, attempt } = (await reactor().monitor().load('long')) ?? {};
      assert.deepEqual({ state, attempt }, { state: 'running', attempt: 1 });
      await reactor().cancel('long');
    },

    /** @param {{ count: number, turns: number, defer: boolean }} input */
    async spin({ count, turns, defer }) {
      const calls = Array.from({ length: count }, () => reactor().call('spin', { turns }, { defer }));
      for (const { threadId } of await Promise.all(calls)) assert.equal(threadId > 0, defer);
    },

    /** @param {Range} range */
    steps: ({ from, count }) => reactor().call('steps', { from, count }),

    /** @param {Range} range */
    chain: ({ from, count }) =>
      runFlow(reactor(), (flow, last) => {
        let needs = flow.add('work', argsFor(from));
        for (let index = from + 1; index < from + count - 1; index++)
          needs = flow.add('work', argsFor(index), { needs });
        flow.add('work', argsFor(from + count - 1), { needs }, ...last);
      }),

    /** @param {Range} range */
    fanIn: ({ from, count }) =>
      runFlow(reactor(), (flow, last) => {
        const needs = Array.from({ length: count - 1 }, (_, index) => flow.add('work', argsFor(from + index)));
        flow.add('work', argsFor(from + count - 1), { needs }, ...last);
      }),

    /** @param {{ stored: number }} input */
    async timeMonitor({ stored }) {
      /** @param {JobFilter} filter */
      const firstPage = async (filter) => {
        const { jobs } = await reactor().monitor().list(filter);
        assert.equal(jobs.length, Math.min(stored, 50));
      };
      return {
        counts: await timed(async () => assert.equal((await counts()).ready, stored)),
        page: await timed(() => firstPage({})),
        filtered: await timed(() => firstPage({ state: 'ready', name: 'work' })),
      };
    },
  };
}
