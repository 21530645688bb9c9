import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Role } from './child.mjs';
import { formCluster, freePort, RedisServer } from './redis.mjs';
import { until } from './until.mjs';

const DEADLINE = 15 * 60_000;

/** What one run of one workload on one system needs: its own Redis, app and node, each a process. */
export class Lab {
  /** For each timed phase, the CPU microseconds a job of each process. */
  cpu = {};
  servers = [];
  #children = [];
  #profiles;
  #label;
  #setup;
  #sent = 0;

  constructor({ system, profiles, label }) {
    this.system = system;
    this.#profiles = profiles;
    this.#label = label;
  }

  async run(workload) {
    let timer;
    const late = new Promise((_, reject) => (timer = setTimeout(reject, DEADLINE, new Error('it took too long'))));
    try {
      return await Promise.race([workload(), late]);
    } finally {
      clearTimeout(timer);
      await this.close();
    }
  }

  /** Starts an empty Redis and an app, in place of any earlier ones. `setup` goes to the system's adapter. */
  async open({ redisArgs = [], masters = 0, memory = this.system === 'memory', ...setup } = {}) {
    await this.close();
    for (let count = 0; count < (memory ? 0 : masters || 1); count++) {
      const cluster = masters ? ['--cluster-enabled', 'yes', '--cluster-port', await freePort()] : [];
      const server = this.#own(new RedisServer(await freePort(), [...redisArgs, ...cluster]));
      await server.ready();
      this.servers.push(server);
    }
    if (masters) await formCluster(this.servers);
    this.redis = this.servers[0];
    this.#setup = { ...setup, redisPort: this.redis?.port, cluster: masters > 0, port: await freePort() };
    this.app = this.#own(new Role('app', this.system));
    await this.app.call('open', this.#setup);
  }

  /** Loads the node's program, which takes no job until `startNode`. */
  async loadNode() {
    this.node = this.#own(new Role('node', this.system));
    await this.node.call('load', this.#setup);
  }

  async startNode(options = {}) {
    if (!this.node) await this.loadNode();
    await this.node.call('start', { concurrency: 100, ...options });
  }

  /** Starts the node, and waits until the app can reach it. */
  async connectNode(options = {}) {
    await this.startNode(options);
    await this.app.call('awaitNodes', { nodes: options.nodes ?? 1 });
  }

  async stopNode() {
    await this.node.call('stop');
    await this.node.kill();
    this.node = undefined;
  }

  /** Has the app send `count` more jobs, each with a number of its own, by one of its commands. */
  send(command, count, options = {}) {
    const from = this.#sent;
    this.#sent += count;
    return this.app.call(command, { from, count, ...options });
  }

  /** Resolves, with the times of the first and the last, once as many jobs have run as were sent. */
  ran() {
    return this.node.call('ran', { count: this.#sent });
  }

  async sendAndRun(command, count, options) {
    const [value] = await Promise.all([this.send(command, count, options), this.ran()]);
    return value;
  }

  /** Throws unless every job ran exactly once, and the system holds only `left` unfinished jobs. */
  async verify(left = 0) {
    await until(`${left} jobs are unfinished`, async () => (await this.app.call('unfinished')) === left);
    await this.node.call('verify', { count: this.#sent });
  }

  /** Throws unless the jobs of the mix that are meant to fail did so once, and as many jobs are kept as it says. */
  async verifyMix(nodes) {
    await this.node.call('verifyFailures', { count: this.#sent });
    const least = Math.min(this.#setup.mix.kept, this.#sent);
    // On memory storage, each node keeps its own.
    const most = this.redis ? least : least * nodes;
    await until(`${least} completed jobs are kept`, async () => {
      const completed = await this.app.call('completed');
      return completed >= least && completed <= most;
    });
  }

  /** Runs a timed phase. */
  async measure(phase, jobs, work) {
    const roles = [this.app, this.node].filter(Boolean);
    if (this.#profiles) await this.#startProfiles(roles);
    const before = await this.#cpuSoFar();
    const start = performance.now();
    const value = await work();
    const ms = performance.now() - start;
    const after = await this.#cpuSoFar();
    if (this.#profiles) await this.#writeProfiles(roles, phase);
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
    this.app = this.node = this.redis = undefined;
    this.#sent = 0;
  }

  #own(child) {
    this.#children.push(child);
    return child;
  }

  async #cpuSoFar() {
    const cpu = { app: await this.app.call('cpu') };
    if (this.node) cpu.node = await this.node.call('cpu');
    for (const server of this.servers) cpu.redis = (cpu.redis ?? 0) + (await server.cpu());
    return cpu;
  }

  async #startProfiles(roles) {
    await this.redis?.client.config('RESETSTAT');
    for (const role of roles) await role.call('startProfile');
  }

  async #writeProfiles(roles, phase) {
    mkdirSync(this.#profiles, { recursive: true });
    const stem = join(this.#profiles, `${this.#label}-${phase.replaceAll(/\W+/g, '-')}`);
    for (const role of roles) await role.call('writeProfile', { file: `${stem}-${role.name}.cpuprofile` });
    if (this.redis) writeFileSync(`${stem}-redis.txt`, await this.redis.client.info('commandstats'));
  }
}
