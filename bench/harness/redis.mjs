import { spawn } from 'node:child_process';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import getPort, { portNumbers } from 'get-port';
import { Redis } from 'ioredis';
import { findRedis } from '../../scripts/tools/redis.mjs';
import { Child } from './child.mjs';
import { until } from './until.mjs';

export const HOST = '127.0.0.1';

/** Below the range that outgoing connections get, one of which could take the port before its server binds it. */
export function freePort() {
  return getPort({ host: HOST, port: portNumbers(30_000 + Math.floor(Math.random() * 2000), 32_700) });
}

/** An empty redis-server on loopback, without snapshots. */
export class RedisServer extends Child {
  #directory;
  /** @type {Redis | undefined} */
  #client;

  /**
   * @param {number} port
   * @param {Array<string | number>} args
   */
  constructor(port, args) {
    const directory = mkdtempSync(join(tmpdir(), 'jr-bench-'));
    const all = ['--bind', HOST, '--port', port, '--save', '', '--dir', directory, ...args].map(String);
    super('redis', spawn(findRedis().server, all));
    this.port = port;
    this.#directory = directory;
  }

  get client() {
    if (!this.#client) throw new Error('this Redis server is not ready yet');
    return this.#client;
  }

  async ready() {
    await until('Redis starts', () => /ready to accept connections/i.test(this.output), 10_000);
    this.#client = new Redis(this.port, HOST, { enableAutoPipelining: true });
  }

  /**
   * @param {string} section
   * @returns {Promise<Record<string, number>>}
   */
  async #info(section) {
    const lines = (await this.client.info(section)).split('\r\n');
    return Object.fromEntries(lines.map((line) => line.split(':')).map(([name, value]) => [name, Number(value)]));
  }

  /** Microseconds so far. */
  async cpu() {
    const info = await this.#info('cpu');
    return (info.used_cpu_sys + info.used_cpu_user) * 1e6;
  }

  /** Bytes in use, without connection buffers. A server counts those afresh only once a second, unless asked. */
  async memory() {
    const replies = await this.client.multi().client('LIST').info('memory').exec();
    const [[, list], [, info]] = /** @type {Array<[Error | null, string]>} */ (replies);
    const buffers = [...list.matchAll(/tot-mem=(\d+)/g)].reduce((sum, [, bytes]) => sum + Number(bytes), 0);
    return Number(/used_memory:(\d+)/.exec(info)?.[1]) - buffers;
  }

  /** Every key, as `[name, bytes]`. */
  async keySizes() {
    /** @type {Map<string, number>} */
    const sizes = new Map();
    /** @param {string} key */
    const weigh = async (key) => sizes.set(key, (await this.client.memory('USAGE', key, 'SAMPLES', 0)) ?? 0);
    for await (const keys of this.client.scanStream({ count: 1000 })) {
      await Promise.all(/** @type {string[]} */ (keys).map(weigh));
    }
    return [...sizes];
  }

  /**
   * Runs `work`, and gives its value with the longest command or script meanwhile, in whole milliseconds.
   * @template T
   * @param {() => Promise<T>} work
   */
  async longestCommand(work) {
    await this.client.config('SET', 'latency-monitor-threshold', 1);
    await this.client.call('LATENCY', 'RESET');
    const value = await work();
    const latest = await this.client.call('LATENCY', 'LATEST');
    const events = /** @type {Array<[event: string, at: number, latest: number, longest: number]>} */ (latest);
    return { value, longest: events.find(([event]) => event === 'command')?.[3] ?? 0 };
  }

  /** @override */
  async kill() {
    this.#client?.disconnect();
    await super.kill();
    rmSync(this.#directory, { recursive: true, force: true });
  }
}

/**
 * Joins servers that were started with `--cluster-enabled`, giving each an equal run of slots.
 * @param {RedisServer[]} servers
 */
export async function formCluster(servers) {
  /** @param {number} index */
  const edge = (index) => Math.round((16_384 * index) / servers.length);
  const [, bus] = await servers[0].client.config('GET', 'cluster-port');
  for (const [index, { client }] of servers.entries()) {
    await client.call('CLUSTER', 'ADDSLOTSRANGE', edge(index), edge(index + 1) - 1);
    if (index > 0) await client.call('CLUSTER', 'MEET', HOST, servers[0].port, bus);
  }
  for (const { client } of servers) {
    await until('the cluster forms', async () => (await client.cluster('INFO')).includes('cluster_state:ok'));
  }
}
