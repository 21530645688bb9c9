// Two distributors and three nodes, in five processes. Every node dials both apps, so they may start in any order.
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';
import getPort from 'get-port';
import { spawnNode } from '../spawn-node.mjs';

const ports = { shop: await getPort({ host: '127.0.0.1' }), billing: await getPort({ host: '127.0.0.1' }) };
const distributors = Object.values(ports).flatMap((port) => ['--distributor', `127.0.0.1:${port}`]);

const stops = ['worker_1', 'worker_2', 'worker_3'].map((name) =>
  spawnNode(import.meta.dirname, ['--name', name, '--concurrency', '4', '--log-level', 'error', ...distributors]),
);

const apps = Object.entries(ports).map(([name, port]) => fork(join(import.meta.dirname, 'app.mjs'), [name, `${port}`]));
process.on('exit', () => apps.forEach((app) => app.kill()));
const exits = await Promise.all(apps.map((app) => once(app, 'exit')));

await Promise.all(stops.map((stop) => stop()));
process.exitCode = exits.every(([code]) => code === 0) ? 0 : 1;
