// Many small jobs that are written with few calls. One of them is bad, and it alone fails.
import { FatalError, jobBatch, JR } from 'job-reactor';

const table = [];

/** Stands for one INSERT of many rows. It gives each row's id. */
async function insert(rows) {
  console.log(`inserting ${rows.length} rows`);
  return rows.map((row) => table.push(row));
}

const record = jobBatch('record_view', { size: 10, wait: '1s' }, async (items) => {
  const valid = items.filter(({ args }) => args.page);
  const ids = await insert(valid.map(({ args }) => args));
  // One result an item, in order. An error is thrown for that job alone.
  return items.map((item) => (item.args.page ? ids[valid.indexOf(item)] : new FatalError('a view needs a page')));
});

// The app and its node share this process, so they need no port.
JR.configure({ port: false, logLevel: 'silent' });
await JR.startNode({ name: 'worker_1' });

// Two batches fill at once. The last five jobs go when their wait is over.
const views = Array.from({ length: 25 }, (_, index) => (index === 3 ? {} : { page: `/post/${index}` }));
const outcomes = await Promise.allSettled(views.map((view) => record.call(view)));

for (const [index, { reason }] of outcomes.entries()) if (reason) console.log(`view ${index}: ${reason.message}`);
console.log(`${table.length} rows; the last view is row ${outcomes.at(-1).value}`);
await JR.stop();
