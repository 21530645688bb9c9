// Two apps, three nodes and Redis, with a link that can be broken between each pair that talks.
import { execFile } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import getPort, { portNumbers } from 'get-port';
import { findRedis } from '../tools/redis.mjs';
import { Link } from './link.mjs';
import { ManagedProcess } from './process.mjs';

/**
 * @typedef {object} LabOptions
 * @property {string} directory Where the logs and journals go.
 * @property {'redis' | 'memory'} storage
 * @property {number} seed
 * @property {number} shards
 * @property {number} [lease] In milliseconds. Without it, the nodes have the default lease.
 */

export const CONCURRENCY = 100;
/** @param {string} path */
const here = (path) => fileURLToPath(new URL(path, import.meta.url));
// Below the ports of outgoing connections, one of which could take a server's port while it restarts.
const freePort = () =>
  getPort({ host: '127.0.0.1', port: portNumbers(30_000 + Math.floor(Math.random() * 2500), 32_700) });

export class Lab {
  /** @type {ManagedProcess[]} */
  apps = [];
  /** @type {ManagedProcess[]} */
  nodes = [];
  /** @type {ManagedProcess | undefined} */
  redis;
  /**
   * Each link, with the names of the processes at its ends.
   * @type {Array<{ from: string, to: string, link: Link }>}
   */
  links = [];
  #redisPort = 0;
  #options;

  /** @param {LabOptions} options */
  constructor(options) {
    this.#options = options;
  }

  get processes() {
    return [...this.apps, ...this.nodes, ...(this.redis ? [this.redis] : [])];
  }

  /** Reaches Redis directly, with no link to break. */
  get redisUrl() {
    return `redis://127.0.0.1:${this.#redisPort}/0`;
  }

  /** @param {ManagedProcess} target */
  linksOf({ name }) {
    return this.links.filter(({ from, to }) => from === name || to === name).map(({ link }) => link);
  }

  /**
   * Changes what the apps and nodes may do in Redis, until it restarts.
   * @param {string[]} rules
   */
  async setAcl(rules) {
    const command = ['acl', 'setuser', 'default', ...rules];
    await promisify(execFile)(findRedis().cli, ['-e', '-h', '127.0.0.1', '-p', String(this.#redisPort), ...command]);
  }

  async start() {
    const { directory, storage, seed, lease } = this.#options;
    const command = process.execPath;
    if (storage === 'redis') await this.#startRedis();

    /** @type {Map<string, number>} */
    const appPorts = new Map();
    for (const [index, name] of ['app-a', 'app-b'].entries()) {
      const port = await freePort();
      appPorts.set(name, port);
      const env = {
        JR_PORT: String(port),
        JR_ENQUEUE_TIMEOUT: '60s',
        CHAOS_SEED: String(seed + index + 1),
        CHAOS_AWAIT_ALL: String(storage === 'memory'),
        // The second app has no storage of its own, and reaches Redis through the nodes.
        ...(index === 0 && (await this.#storageFor(name))),
      };
      const args = [here('app.mjs')];
      this.apps.push(new ManagedProcess(name, { directory, command, args, env, ready: 'app started', ipc: true }));
    }

    for (const name of ['node-1', 'node-2', 'node-3']) {
      const env = {
        JR_LEASE: lease === undefined ? undefined : `${lease}ms`,
        JR_CONCURRENCY: String(CONCURRENCY),
        ...(await this.#storageFor(name)),
      };
      const args = [here('../../dist/cli/jr-node.js'), '--name', name, '--jobs', here('jobs')];
      for (const [app, port] of appPorts) args.push('--distributor', await this.#link(name, app, port));
      this.nodes.push(new ManagedProcess(name, { directory, command, args, env, ready: 'node started' }));
    }
    await Promise.all(this.apps.map((app) => app.start()));
    await Promise.all(this.nodes.map((node) => node.start()));
  }

  async close() {
    await Promise.all(this.processes.map((each) => each.kill()));
    for (const { link } of this.links) link.close();
  }

  async #startRedis() {
    this.#redisPort = await freePort();
    const durable = ['--save', '', '--appendonly', 'yes', '--appendfsync', 'always'];
    const args = ['--bind', '127.0.0.1', '--port', String(this.#redisPort), ...durable];
    const { directory } = this.#options;
    const command = findRedis().server;
    this.redis = new ManagedProcess('redis', { directory, command, args, ready: 'to accept connections' });
    await this.redis.start();
  }

  /**
   * Links a process to Redis, if there is one, and returns the variables that make it use that link.
   * @param {string} name
   */
  async #storageFor(name) {
    if (!this.redis) return {};
    const address = await this.#link(name, this.redis.name, this.#redisPort);
    return { JR_STORAGE: `redis://${address}/0`, JR_SHARDS: String(this.#options.shards) };
  }

  /**
   * @param {string} from
   * @param {string} to
   * @param {number} port The port that `to` listens on.
   */
  async #link(from, to, port) {
    const link = await Link.to(port, port === this.#redisPort);
    this.links.push({ from, to, link });
    return link.address;
  }
}
