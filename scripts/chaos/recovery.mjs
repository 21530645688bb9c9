// Measures how long after kill -9 of its node a running job starts on another, with default settings.
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { followJournals } from './journal.mjs';
import { Lab } from './lab.mjs';

/** @import { Entry } from './journal.mjs' */

const KILLS = 10;

/**
 * @param {'memory' | 'redis'} storage
 * @param {string} directory
 */
async function measure(storage, directory) {
  const lab = new Lab({ directory, storage, seed: 1, shards: 1 });
  /** @type {Entry[]} */
  const starts = [];
  const read = followJournals(directory, (entry) => {
    if (entry.event === 'start') starts.push(entry);
  });
  async function nextStart() {
    const deadline = Date.now() + 60_000;
    for (;;) {
      const start = starts.shift();
      if (start) return start;
      if (Date.now() > deadline) throw new Error('the job did not start within a minute');
      await sleep(20);
      read();
    }
  }

  try {
    await lab.start();
    const times = [];
    while (times.length < KILLS) {
      lab.apps[0].send({ slowJob: 1500 });
      const { life } = await nextStart();
      const node = lab.nodes.find((each) => each.life === life);
      if (!node) throw new Error(`the job started on ${life}, which is no longer running`);
      // A longer wait each time spreads the kills over the time between two heartbeats.
      await sleep(times.length * 50);
      const killedAt = Date.now();
      await node.kill();
      times.push((await nextStart()).at - killedAt);
      await Promise.all([node.start(), sleep(2000)]);
    }
    return times.toSorted((a, b) => a - b);
  } finally {
    await lab.close();
  }
}

process.once('SIGINT', () => process.exit(130)).once('SIGTERM', () => process.exit(143));
for (const storage of /** @type {const} */ (['memory', 'redis'])) {
  const directory = mkdtempSync(join(tmpdir(), 'jr-recovery-'));
  const times = await measure(storage, directory).finally(() => rmSync(directory, { recursive: true }));
  const median = Math.round((times[KILLS / 2 - 1] + times[KILLS / 2]) / 2);
  console.log(`${storage}: median ${median} ms, from ${times[0]} to ${times.at(-1)} ms, over ${KILLS} kills`);
}
