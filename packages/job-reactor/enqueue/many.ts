// `JR.enqueueMany`: checks a whole list of jobs, then submits it a chunk at a time.
import { check, encodeArgs, invalid, isRecord, JobReactorError, type Receipt, show } from '../../core/index.ts';
import { isJobReference, toNamedCall } from '../../node/index.ts';
import type { Enqueuer, PreparedJob } from './enqueuer.ts';

/**
 * `enqueueTimeout` counts from when a chunk is submitted, so a list of any length gets through while there is progress.
 */
const CHUNK_SIZE = 2000;
const ITEM_FIELDS = ['name', 'args', 'options'];

/** Makes one of our errors say which item it is about. */
function atIndex(error: unknown, index: number): unknown {
  if (error instanceof JobReactorError) error.message = `jobs[${index}]: ${error.message}`;
  return error;
}

/** The list with a name in place of each definition. The checks of asynchronous schemas go in `validations`, by index. */
function withNames(items: unknown[], validations: Array<Promise<unknown>>): unknown[] {
  return Array.from(items, (item, index) => {
    if (!isRecord(item) || !isJobReference(item.name)) return item;
    try {
      const { validated, ...call } = toNamedCall(item.name, item.args, item.options);
      if (validated) validations[index] = validated;
      return { ...item, ...call };
    } catch (error) {
      throw atIndex(error, index);
    }
  });
}

async function awaitValidation(validated: Promise<unknown>, index: number): Promise<void> {
  try {
    await validated;
  } catch (error) {
    throw atIndex(error, index);
  }
}

function prepareItem(enqueuer: Enqueuer, item: unknown, index: number): PreparedJob {
  try {
    if (!isRecord(item)) throw invalid('it', `${show(item)} is not a { name, args, options }`);
    check.onlyKnownNames(item, ITEM_FIELDS);
    return enqueuer.prepare(item.name, encodeArgs(item.args, enqueuer.config), item.options);
  } catch (error) {
    throw atIndex(error, index);
  }
}

export async function enqueueMany(enqueuer: Enqueuer, list: unknown): Promise<Receipt[]> {
  if (!Array.isArray(list)) throw invalid('jobs', `${show(list)} is not an array of { name, args, options }`);
  const validations: Array<Promise<unknown>> = [];
  const items = withNames(list, validations);
  const jobs = Array.from(items, (item, index) => prepareItem(enqueuer, item, index));

  // Middleware may change a job, which is then prepared again. Its options are read now, as the caller may reuse the
  // list.
  const hasMiddleware = enqueuer.middleware.length > 0;
  const options = hasMiddleware ? items.map((item) => (item as { options?: unknown }).options) : [];
  if (validations.length > 0) await Promise.all(validations.map(awaitValidation));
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
