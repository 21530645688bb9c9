// One of the two apps. Each has its own distributor, and gets back the results of its own jobs only.
import { setTimeout as sleep } from 'node:timers/promises';
import { JR } from 'job-reactor';

const [name, port] = process.argv.slice(2);
await JR.startDistributor({ port: Number(port) });
while (JR.nodes().length < 3) await sleep(20);

const derive = (phrase, options) => JR.call('derive', { phrase }, options);

const results = await Promise.all(Array.from({ length: 30 }, (_, index) => derive(`${name} ${index}`)));
const own = results.filter(({ phrase }) => phrase.startsWith(name));
const shares = JR.nodes().map((node) => `${node.name} ran ${results.filter((each) => each.node === node.name).length}`);
console.log(`${name}: ${own.length} results of its own; ${shares.toSorted().join(', ')}`);

const pinned = await derive(name, { node: 'worker_3', strictNode: true });
console.log(`${name}: the job for worker_3 ran on ${pinned.node}`);

const barred = await derive(name, { notNode: ['worker_1', 'worker_3'] });
console.log(`${name}: the job barred from the others ran on ${barred.node}`);

await JR.stop();
