import { spawn } from 'node:child_process';
import { closeSync, openSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';

/** @import { ChildProcess } from 'node:child_process' */
/** @import { AppRequest } from './app.mjs' */
/**
 * @typedef {object} ProcessOptions
 * @property {string} directory Where it runs, and where its log and journal go.
 * @property {string} command
 * @property {string[]} args
 * @property {NodeJS.ProcessEnv} [env]
 * @property {string} ready What it prints once it has started.
 * @property {boolean} [ipc]
 */

const TIMEOUT_MS = 60_000;
/** @type {Set<ChildProcess>} */
const children = new Set();
process.on('exit', () => children.forEach((child) => child.kill('SIGKILL')));

/** An app, a node or Redis. Each start is a new "life", such as `node-1.2`, with a log and a journal of its own. */
export class ManagedProcess {
  /**
   * A description of each exit that the run did not ask for.
   * @type {string[]}
   */
  unexpectedExits = [];
  #lives = 0;
  #options;
  /** @type {ChildProcess | undefined} */
  #child;
  /** @type {Promise<string | number | null> | undefined} */
  #exited;
  #exitExpected = false;

  /**
   * @param {string} name
   * @param {ProcessOptions} options
   */
  constructor(name, options) {
    this.name = name;
    this.#options = options;
  }

  get life() {
    return `${this.name}.${this.#lives}`;
  }

  async start() {
    const { directory, command, args, env, ready, ipc } = this.#options;
    this.#lives++;
    const { life } = this;
    const logFile = join(directory, `${life}.log`);
    const log = openSync(logFile, 'a');
    const inherited = Object.fromEntries(Object.entries(process.env).filter(([name]) => !name.startsWith('JR_')));
    const child = spawn(command, args, {
      cwd: directory,
      // Out of reach of a Ctrl-C, which is for the run alone.
      detached: true,
      env: { ...inherited, ...env, CHAOS_LIFE: life, CHAOS_JOURNAL: join(directory, `${life}.journal`) },
      stdio: ['ignore', log, log, ipc ? 'ipc' : 'ignore'],
    });
    this.#child = child;
    closeSync(log);
    children.add(child);
    this.#exitExpected = false;
    this.#exited = new Promise((resolve) => {
      child.once('exit', (code, signal) => {
        children.delete(child);
        if (!this.#exitExpected) this.unexpectedExits.push(`${life} ended by itself (${signal ?? code})`);
        resolve(signal ?? code);
      });
    });
    const deadline = performance.now() + TIMEOUT_MS;
    while (!readFileSync(logFile, 'utf8').includes(ready)) {
      if (!children.has(child) || performance.now() > deadline)
        throw new Error(`${life} did not start; see ${logFile}`);
      await sleep(25);
    }
  }

  /** @param {AppRequest} message */
  send(message) {
    this.#child?.send(message, () => {});
  }

  /** @param {number} ms */
  async freezeFor(ms) {
    this.#child?.kill('SIGSTOP');
    await sleep(ms);
    this.#child?.kill('SIGCONT');
  }

  async kill() {
    this.#exitExpected = true;
    this.#child?.kill('SIGKILL');
    await this.#exited;
  }

  async stop() {
    this.#exitExpected = true;
    this.#child?.kill('SIGTERM');
    const status = await Promise.race([this.#exited, sleep(TIMEOUT_MS, 'no exit', { ref: false })]);
    if (status !== 0) this.unexpectedExits.push(`${this.life} did not stop in good order (${status})`);
    await this.kill();
  }
}
