import { check, encodeArgs, invalid, isRecord, JobReactorError, type Receipt, show } from '../../core/index.ts';
import { type Enqueuer } from './enqueuer.ts';

/** The timeout counts from each chunk's turn, so a list of any length gets through while there is progress. */
const CHUNK = 2000;
const ITEM_FIELDS = ['name', 'args', 'options'];

export async function enqueueMany(enqueuer: Enqueuer, jobs: unknown): Promise<Receipt[]> {
  if (!Array.isArray(jobs)) throw invalid('jobs', `${show(jobs)} is not an array of { name, args, options }`);
  const { config } = enqueuer.distributor;
  const items = jobs as Array<Record<string, unknown>>;
  const drafts = Array.from(items, (item, index) => {
    try {
      if (!isRecord(item)) throw invalid('it', `${show(item)} is not a { name, args, options }`);
      check.onlyKnownNames(item, ITEM_FIELDS);
      return enqueuer.draft(item.name, encodeArgs(item.args, config), item.options);
    } catch (error) {
      if (error instanceof JobReactorError) error.message = `jobs[${index}]: ${error.message}`;
      throw error;
    }
  });
  const options = enqueuer.middleware.length > 0 && items.map((item) => item.options);

  const receipts: Receipt[] = [];
  let previous: Promise<Receipt[]> = Promise.resolve([]);
  for (let from = 0; from < drafts.length + CHUNK; from += CHUNK) {
    const submitted = drafts
      .slice(from, from + CHUNK)
      .map((draft, index) =>
        options
          ? enqueuer.enqueueEncoded(draft.job.spec.name, draft.job.args, options[from + index])
          : enqueuer.submit(draft),
      );
    // The next chunk leaves before this one is back, so that storage is never idle.
    const current = Promise.all(submitted);
    current.catch(() => {});
    receipts.push(...(await previous));
    previous = current;
  }
  return receipts;
}
