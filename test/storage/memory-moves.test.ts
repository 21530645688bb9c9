// Jobs that move between memory storages, as they do from a lost node to its app, and on to the next node.
import { expect, test } from 'vitest';
import { HOUR, type JobCopy, linkFlow, systemClock } from '../../dist/core/index.js';
import { BacklogQueue } from '../../dist/storage/memory/replication/backlog-queue.js';
import { ReplicatedShard } from '../../dist/storage/memory/replication/replicated-shard.js';

const basics = { concurrency: 9, lease: HOUR, retryJobsAtStart: true, host: 'h', pid: 1, startedAt: 1 };
const job = (id: string, spec = {}) => ({ id, spec: { name: 'job', queue: 'q', priority: 0, ...spec }, args: '{}' });

function startNode(jobs: JobCopy[]) {
  const storage = new ReplicatedShard(systemClock);
  const { shard } = storage;
  const node = { id: 'n', slots: 0, free: 9, running: 0 };
  const join = { id: 'n', name: 'n', jobs: [{ name: 'job' }], ...basics };
  shard.apply({ node: { ...node, join }, batches: [{ jobs }] });
  return {
    shard,
    claim: () => shard.apply({ node: { ...node, slots: 9 } }).claimed.map(({ id }) => id),
    end: (id: string, state: 'completed' | 'failed') =>
      shard.apply({ node: { ...node, reports: [{ id, type: 'end', ending: { state, result: '7' } }] } }),
    crashInto(backlog: BacklogQueue) {
      backlog.shard.apply({ batches: [{ jobs: storage.takeOut(() => true) }] });
      backlog.interruptRunning(true);
    },
  };
}

test('the jobs of two nodes that crash in turn run again oldest first', () => {
  const backlog = new BacklogQueue(systemClock);
  for (const ids of ['ab', 'cd']) {
    const node = startNode(ids.split('').map((id) => job(id)));
    node.claim();
    node.crashInto(backlog);
  }
  expect(startNode(backlog.takeOut(() => true)).claim()).toEqual(['a', 'b', 'c', 'd']);
});

test('a failed job that is retried after a crash takes no input from its sibling', () => {
  const jobs = ['a', 'b', 'sibling', 'last'].map((id) => job(id, { flow: 'f', runOnFailure: true }));
  linkFlow(jobs, new Map(Object.entries({ b: 'a', sibling: 'a', last: 'b' })));
  const first = startNode(jobs);
  first.claim();
  first.end('a', 'completed');
  first.claim();
  first.end('b', 'failed');
  const backlog = new BacklogQueue(systemClock);
  first.crashInto(backlog);

  const next = startNode(backlog.takeOut(() => true));
  next.shard.apply({ commands: [{ id: 'b', type: 'retry' }] });
  expect(next.claim().toSorted()).toEqual(['b', 'last', 'sibling']);
  next.end('b', 'completed');
  expect(next.shard.stateOf('a')).toBe('completed');
  for (const id of ['sibling', 'last']) next.end(id, 'completed');
  expect([next.shard.db.jobs.size, backlog.shard.db.jobs.size]).toEqual([0, 0]);
});
