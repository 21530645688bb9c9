// The jobs of the `batches` workload: the same write to a database, made for each job or for each hundred.
import { setTimeout as sleep } from 'node:timers/promises';
import { job, jobBatch } from '../../dist/job-reactor/main.js';

/** @import { Args } from '../types.ts' */
/** @import { BatchItem } from '../../dist/job-reactor/main.js' */

const CONNECTIONS = 10;
const CALL_MS = 5;

let free = CONNECTIONS;
/** @type {Array<(value?: unknown) => void>} */
const waiting = [];

/** Takes a connection of the pool for one call, which costs the same whatever its size. */
async function write() {
  if (free > 0) free--;
  else await new Promise((resolve) => waiting.push(resolve));
  await sleep(CALL_MS);
  const next = waiting.shift();
  if (next) next();
  else free++;
}

/** @param {(args: Args) => Promise<number>} handler Counts a job as run. */
export function defineWrites(handler) {
  job('write-one', async (/** @type {Args} */ args) => {
    await write();
    return handler(args);
  });

  jobBatch('write-many', { size: 100 }, async (/** @type {BatchItem<Args>[]} */ items) => {
    await write();
    return Promise.all(items.map(({ args }) => handler(args)));
  });
}
