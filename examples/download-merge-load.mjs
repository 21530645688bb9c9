// A flow: downloads run side by side, a merge needs them, and a load needs the merge.
//
//   prices ─────────────────┐
//   stock ──────┐           ├─▶ merge ─▶ load
//   stock mirror┴─ any of ──┘
import { allOf, anyOf, job, JR } from 'job-reactor';
import { serve } from './serve.mjs';

const FILES = { '/prices': { apple: 3, pear: 4 }, '/mirror/stock': { apple: 10, pear: 5 } };
const site = await serve((request, response) => {
  const file = FILES[request.url];
  response.writeHead(file ? 200 : 503).end(JSON.stringify(file));
});

job('download', { maxAttempts: 2, backoff: '100ms' }, async ({ url, kind }, ctx) => {
  const response = await fetch(url, { signal: ctx.signal });
  if (!response.ok) throw new Error(`${url} answered ${response.status}`);
  return { [kind]: await response.json() };
});

job('merge', (_args, ctx) => {
  const results = ctx.needs.filter(({ state }) => state === 'completed').map(({ result }) => result);
  const { prices, stock } = Object.assign({}, ...results);
  return Object.entries(prices).map(([item, price]) => ({ item, price, stock: stock[item] }));
});

const database = new Map();
job('load', (_args, ctx) => {
  const rows = ctx.needs[0].result;
  // Writes by key, so that running twice after a crash does no harm.
  for (const row of rows) database.set(row.item, row);
  return rows.length;
});

// The app and its node share this process, so they need no port.
JR.configure({ port: false, logLevel: 'fatal' });
await JR.startNode({ name: 'worker_1' });

const flow = JR.flow();
const prices = flow.add('download', { kind: 'prices', url: `${site}/prices` });
const stock = flow.add('download', { kind: 'stock', url: `${site}/stock` });
const mirror = flow.add('download', { kind: 'stock', url: `${site}/mirror/stock` });
const merge = flow.add('merge', {}, { needs: allOf(prices, anyOf(stock, mirror)) });
const load = flow.add('load', {}, { needs: merge, keep: '1h' });
await flow.enqueue();

console.log(`loaded ${await JR.result(load.id)} rows`);
for (const { item, price, stock } of database.values()) console.log(`${item}: ${stock} at ${price}`);
await JR.stop();
