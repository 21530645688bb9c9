// Two apps, three nodes and Redis, with a link that can be broken between each pair that talks.
import { fileURLToPath } from 'node:url';
import getPort, { portNumbers } from 'get-port';
import { findRedis } from '../tools/redis.mjs';
import { Link } from './link.mjs';
import { ManagedProcess } from './process.mjs';

export const CONCURRENCY = 100;
const here = (path) => fileURLToPath(new URL(path, import.meta.url));
// Below the ports of outgoing connections, one of which could take a server's port while it restarts.
const freePort = () =>
  getPort({ host: '127.0.0.1', port: portNumbers(30_000 + Math.floor(Math.random() * 2500), 32_700) });

export class Lab {
  apps = [];
  nodes = [];
  redis;
  redisUrl;
  /** `{ from, to, link }` for each. */
  links = [];
  #redisPort;

  constructor(options) {
    this.options = options;
  }

  get processes() {
    return [...this.apps, ...this.nodes, ...(this.redis ? [this.redis] : [])];
  }

  linksOf(target) {
    return this.links.filter(({ from, to }) => from === target || to === target).map(({ link }) => link);
  }

  async start() {
    const { directory, storage, seed, lease } = this.options;
    const command = process.execPath;
    if (storage === 'redis') await this.#startRedis();

    const ports = new Map();
    for (const [index, name] of ['app-a', 'app-b'].entries()) {
      const env = {
        JR_PORT: await freePort(),
        JR_ENQUEUE_TIMEOUT: '60s',
        CHAOS_SEED: seed + index + 1,
        CHAOS_AWAIT_ALL: storage === 'memory',
      };
      const app = new ManagedProcess(name, {
        directory,
        command,
        args: [here('app.mjs')],
        env,
        ready: 'app started',
        ipc: true,
      });
      // The second app has no storage of its own, and reaches Redis through the nodes.
      if (index === 0) Object.assign(env, await this.#storageFor(app));
      ports.set(app, env.JR_PORT);
      this.apps.push(app);
    }

    for (const name of ['node-1', 'node-2', 'node-3']) {
      const args = [here('../../dist/cli/jr-node.js'), '--name', name, '--jobs', here('jobs')];
      const env = { JR_LEASE: lease && `${lease}ms`, JR_CONCURRENCY: CONCURRENCY };
      const node = new ManagedProcess(name, { directory, command, args, env, ready: 'node started' });
      Object.assign(env, await this.#storageFor(node));
      for (const [app, port] of ports) args.push('--distributor', await this.#link(node, app, port));
      this.nodes.push(node);
    }
    await Promise.all(this.apps.map((app) => app.start()));
    await Promise.all(this.nodes.map((node) => node.start()));
  }

  async close() {
    await Promise.all(this.processes.map((target) => target.kill()));
    for (const { link } of this.links) link.close();
  }

  async #startRedis() {
    const port = (this.#redisPort = await freePort());
    const args = [
      '--bind',
      '127.0.0.1',
      '--port',
      port,
      '--save',
      '',
      '--appendonly',
      'yes',
      '--appendfsync',
      'always',
    ];
    const { directory } = this.options;
    this.redis = new ManagedProcess('redis', {
      directory,
      command: findRedis().server,
      args,
      ready: 'to accept connections',
    });
    this.redisUrl = `redis://127.0.0.1:${port}/0`;
    await this.redis.start();
  }

  async #storageFor(target) {
    if (!this.redis) return {};
    const address = await this.#link(target, this.redis, this.#redisPort);
    return { JR_STORAGE: `redis://${address}/0`, JR_SHARDS: this.options.shards };
  }

  async #link(from, to, port) {
    const link = await Link.to(port);
    this.links.push({ from, to, link });
    return link.address;
  }
}
