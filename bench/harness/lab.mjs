import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Role } from './child.mjs';
import { formCluster, freePort, RedisServer } from './redis.mjs';
import { until } from './until.mjs';

/** @import { Cpu, Figures, LabOptions, NodeOptions, Range, SendOptions, Setup, System } from '../types.ts' */
/** @import { Child } from './child.mjs' */
/** @import { AppCommands } from '../roles/app.mjs' */
/** @import { CommonCommands } from '../roles/serve.mjs' */
/** @import { NodeCommands } from '../roles/node.mjs' */
/**
 * The names of the app's commands that send a range of jobs.
 * @typedef {{
 *   [Name in keyof AppCommands]: Parameters<AppCommands[Name]> extends [Range] ? Name : never
 * }[keyof AppCommands]} SendCommand
 */

const DEADLINE = 15 * 60_000;

/**
 * @template T
 * @param {string} name
 * @param {T | undefined} value
 */
function started(name, value) {
  if (value === undefined) throw new Error(`the workload uses the ${name}, which has not been started`);
  return value;
}

/** What one run of one workload on one system needs: its own Redis, app and node, each a process. */
export class Lab {
  /**
   * For each timed phase, the CPU microseconds a job of each process.
   * @type {Record<string, Cpu>}
   */
  cpu = {};
  /** @type {RedisServer[]} */
  servers = [];
  /** @type {Child[]} */
  #children = [];
  #profiles;
  #label;
  /** @type {Setup | undefined} */
  #setup;
  #sent = 0;
  /** @type {Role<AppCommands> | undefined} */
  #app;
  /** @type {Role<NodeCommands> | undefined} */
  #node;

  /** @param {{ system: System, profiles?: string, label: string }} options */
  constructor({ system, profiles, label }) {
    this.system = system;
    this.#profiles = profiles;
    this.#label = label;
  }

  get app() {
    return started('app', this.#app);
  }

  get node() {
    return started('node', this.#node);
  }

  get hasRedis() {
    return this.servers.length > 0;
  }

  get redis() {
    return started('Redis server', this.servers.at(0));
  }

  /** @param {() => Promise<Figures>} workload */
  async run(workload) {
    /** @type {NodeJS.Timeout | undefined} */
    let timer;
    /** @type {Promise<never>} */
    const late = new Promise((_, reject) => {
      timer = setTimeout(reject, DEADLINE, new Error('it took too long'));
    });
    try {
      return await Promise.race([workload(), late]);
    } finally {
      clearTimeout(timer);
      await this.close();
    }
  }

  /**
   * Starts an empty Redis and an app, in place of any earlier ones.
   * @param {LabOptions} [options]
   */
  async open({ redisArgs = [], masters = 0, ...options } = {}) {
    await this.close();
    const serverCount = this.system === 'memory' ? 0 : masters || 1;
    for (let count = 0; count < serverCount; count++) {
      const cluster = masters ? ['--cluster-enabled', 'yes', '--cluster-port', await freePort()] : [];
      const server = this.#own(new RedisServer(await freePort(), [...redisArgs, ...cluster]));
      await server.ready();
      this.servers.push(server);
    }
    if (masters) await formCluster(this.servers);
    this.#setup = { ...options, redisPort: this.servers.at(0)?.port, cluster: masters > 0, port: await freePort() };
    this.#app = this.#own(new Role('app', this.system));
    await this.app.call('open', this.#setup);
  }

  /** Loads the node's program, which takes no job until `startNode`. */
  async loadNode() {
    this.#node = this.#own(new Role('node', this.system));
    await this.node.call('load', this.#setup);
  }

  /** @param {Partial<NodeOptions>} [options] */
  async startNode(options = {}) {
    if (!this.#node) await this.loadNode();
    await this.node.call('start', { concurrency: 100, ...options });
  }

  /**
   * Starts the node, and waits until the app can reach it.
   * @param {Partial<NodeOptions>} [options]
   */
  async connectNode(options = {}) {
    await this.startNode(options);
    await this.app.call('awaitNodes', { nodes: options.nodes ?? 1 });
  }

  async stopNode() {
    await this.node.call('stop');
    await this.node.kill();
    this.#node = undefined;
  }

  /**
   * Has the app send `count` more jobs, each with a number of its own, by one of its commands.
   * @template {SendCommand} Name
   * @param {Name} command
   * @param {number} count
   * @param {SendOptions} [options]
   */
  send(command, count, options = {}) {
    const from = this.#sent;
    this.#sent += count;
    const input = /** @type {Parameters<AppCommands[Name]>[0]} */ ({ from, count, ...options });
    return this.app.call(command, input);
  }

  /** Resolves, with the times of the first and the last, once as many jobs have run as were sent. */
  ran() {
    return this.node.call('ran', { count: this.#sent });
  }

  /**
   * @template {SendCommand} Name
   * @param {Name} command
   * @param {number} count
   * @param {SendOptions} [options]
   */
  async sendAndRun(command, count, options) {
    const [value] = await Promise.all([this.send(command, count, options), this.ran()]);
    return value;
  }

  /** Throws unless every job ran exactly once, and the system holds only `left` unfinished jobs. */
  async verify(left = 0) {
    await until(`${left} jobs are unfinished`, async () => (await this.app.call('unfinished')) === left);
    await this.node.call('verify', { count: this.#sent });
  }

  /**
   * Throws unless the jobs of the mix that are meant to fail did so once, and as many jobs are kept as it says.
   * @param {number} nodes
   */
  async verifyMix(nodes) {
    await this.node.call('verifyFailures', { count: this.#sent });
    const least = Math.min(started('mix', this.#setup?.mix).kept, this.#sent);
    // On memory storage, each node keeps its own.
    const most = this.hasRedis ? least : least * nodes;
    await until(`${least} completed jobs are kept`, async () => {
      const completed = await this.app.call('completed');
      return completed >= least && completed <= most;
    });
  }

  /**
   * Runs a timed phase.
   * @template T
   * @param {string} phase
   * @param {number} jobs
   * @param {() => Promise<T>} work
   */
  async measure(phase, jobs, work) {
    /** @type {Array<Role<CommonCommands>>} */
    const roles = this.#node ? [this.app, this.#node] : [this.app];
    if (this.#profiles) await this.#startProfiles(roles);
    const before = await this.#cpuSoFar();
    const start = performance.now();
    const value = await work();
    const ms = performance.now() - start;
    const after = await this.#cpuSoFar();
    if (this.#profiles) await this.#writeProfiles(roles, this.#profiles, phase);
    const cpu = Object.fromEntries(Object.keys(after).map((name) => [name, (after[name] - before[name]) / jobs]));
    this.cpu[phase] = cpu;
    return { value, ms, rate: (jobs / ms) * 1000, cpu };
  }

  output() {
    const spoke = this.#children.filter(({ name, output }) => output && name !== 'redis');
    return spoke.map(({ name, output }) => `--- ${name}\n${output}`).join('\n');
  }

  async close() {
    await Promise.all(this.#children.map((child) => child.kill()));
    this.servers = [];
    this.#app = undefined;
    this.#node = undefined;
    this.#sent = 0;
  }

  /**
   * Has `close` kill the process.
   * @template {Child} T
   * @param {T} child
   */
  #own(child) {
    this.#children.push(child);
    return child;
  }

  async #cpuSoFar() {
    /** @type {Cpu} */
    const cpu = { app: await this.app.call('cpu') };
    if (this.#node) cpu.node = await this.node.call('cpu');
    for (const server of this.servers) cpu.redis = (cpu.redis ?? 0) + (await server.cpu());
    return cpu;
  }

  /** @param {Array<Role<CommonCommands>>} roles */
  async #startProfiles(roles) {
    if (this.hasRedis) await this.redis.client.config('RESETSTAT');
    for (const role of roles) await role.call('startProfile');
  }

  /**
   * @param {Array<Role<CommonCommands>>} roles
   * @param {string} directory
   * @param {string} phase
   */
  async #writeProfiles(roles, directory, phase) {
    mkdirSync(directory, { recursive: true });
    const stem = join(directory, `${this.#label}-${phase.replaceAll(/\W+/g, '-')}`);
    for (const role of roles) await role.call('writeProfile', { file: `${stem}-${role.name}.cpuprofile` });
    if (this.hasRedis) writeFileSync(`${stem}-redis.txt`, await this.redis.client.info('commandstats'));
  }
}
