// `JR.enqueueMany`: checks a whole list of jobs, then submits it a chunk at a time.
import { check, encodeArgs, invalid, isRecord, JobReactorError, type Receipt, show } from '../../core/index.ts';
import type { Enqueuer, PreparedJob } from './enqueuer.ts';

/**
 * `enqueueTimeout` counts from when a chunk is submitted, so a list of any length gets through while there is progress.
 */
const CHUNK_SIZE = 2000;
const ITEM_FIELDS = ['name', 'args', 'options'];

function prepareItem(enqueuer: Enqueuer, item: unknown, index: number): PreparedJob {
  try {
    if (!isRecord(item)) throw invalid('it', `${show(item)} is not a { name, args, options }`);
    check.onlyKnownNames(item, ITEM_FIELDS);
    return enqueuer.prepare(item.name, encodeArgs(item.args, enqueuer.config), item.options);
  } catch (error) {
    if (error instanceof JobReactorError) error.message = `jobs[${index}]: ${error.message}`;
    throw error;
  }
}

export async function enqueueMany(enqueuer: Enqueuer, items: unknown): Promise<Receipt[]> {
  if (!Array.isArray(items)) throw invalid('jobs', `${show(items)} is not an array of { name, args, options }`);
  const jobs = Array.from(items, (item, index) => prepareItem(enqueuer, item, index));

  // Middleware may change a job, which is then prepared again. Its options are read now, as the caller may reuse the
  // list.
  const hasMiddleware = enqueuer.middleware.length > 0;
  const options = hasMiddleware ? items.map((item: { options?: unknown }) => item.options) : [];
  const submit = (prepared: PreparedJob, index: number): Promise<Receipt> =>
    hasMiddleware
      ? enqueuer.enqueueThroughMiddleware(prepared.job.spec.name, prepared.job.args, options[index])
      : enqueuer.submit(prepared);

  // Each chunk leaves before the one ahead of it is back, so that storage is never idle.
  const receipts: Receipt[] = [];
  let chunkAhead: Promise<Receipt[]> = Promise.resolve([]);
  for (let from = 0; from < jobs.length; from += CHUNK_SIZE) {
    const chunk = Promise.all(jobs.slice(from, from + CHUNK_SIZE).map((job, index) => submit(job, from + index)));
    // It is awaited later, or never if the chunk ahead fails, and must not count as an unhandled rejection.
    chunk.catch(() => {});
    receipts.push(...(await chunkAhead));
    chunkAhead = chunk;
  }
  receipts.push(...(await chunkAhead));
  return receipts;
}
