// The dashboard, full of live work: an app and three nodes in one process, on memory storage. Run `npm run demo`.
import { once } from 'node:events';
import { createServer } from 'node:http';
import getPort from 'get-port';
import { JR } from 'job-reactor';
import { createDashboard } from 'job-reactor/dashboard';
import './jobs.mjs';
import { keepBusy, seed } from './traffic.mjs';

const host = '127.0.0.1';

JR.configure({
  storage: 'memory',
  port: await getPort({ host }),
  logLevel: 'silent',
  shutdownTimeout: '200ms',
  removeDoneJobs: { keep: 500 },
  removeFailedJobs: { keep: 50 },
  removeCancelledJobs: { keep: 50 },
});
await JR.startDistributor();
const nodes = await Promise.all([
  JR.startNode({ name: 'worker_1', concurrency: 12, queues: ['default', 'mail', 'orders'] }),
  JR.startNode({ name: 'worker_2', concurrency: 12, queues: ['default', 'mail', 'orders'] }),
  JR.startNode({ name: 'media_1', concurrency: 12, queues: ['media'] }),
]);
await seed();

const server = createServer(createDashboard({ monitor: JR.monitor(), redact: ['token'] }));
await once(server.listen(await getPort({ host, port: Number(process.env.PORT ?? 7412) }), host), 'listening');
console.log(`The dashboard is at http://${host}:${server.address().port}/ (Ctrl-C stops it)`);

const stopping = new AbortController();
for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => stopping.abort());
await keepBusy(stopping.signal);

server.close().closeAllConnections();
await Promise.all(nodes.map((node) => node.stop()));
await JR.stop();
