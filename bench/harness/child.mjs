import { fork } from 'node:child_process';

/** @import { System } from '../types.ts' */
/** @import { ChildProcess } from 'node:child_process' */
/** @import { Reply } from '../roles/serve.mjs' */

/** @type {Set<ChildProcess>} */
const alive = new Set();
process.on('exit', () => alive.forEach((child) => child.kill('SIGKILL')));
process.once('SIGINT', () => process.exit(130));
process.once('SIGTERM', () => process.exit(143));

/** A process that never outlives the benchmark, with the end of its output kept for when a run fails. */
export class Child {
  output = '';

  /**
   * @param {string} name
   * @param {ChildProcess} child
   */
  constructor(name, child) {
    this.name = name;
    this.process = child;
    alive.add(child);
    /** @param {Buffer | string} text */
    const keep = (text) => {
      this.output = (this.output + String(text)).slice(-4000);
    };
    child.stdout?.on('data', keep);
    child.stderr?.on('data', keep);
    child.on('error', (error) => keep(error.message));
    this.exited = new Promise((resolve) => child.on('close', resolve)).then(() => alive.delete(child));
  }

  async kill() {
    this.process.kill('SIGKILL');
    await this.exited;
  }
}

/**
 * One of the programs in roles/, whose commands are called over IPC.
 * @template {Record<string, (input: never) => unknown>} Commands
 */
export class Role extends Child {
  /** @type {Map<number, { resolve: (value: unknown) => void, reject: (error: Error) => void }>} */
  #calls = new Map();
  #next = 0;

  /**
   * @param {'app' | 'node'} role
   * @param {System} system
   */
  constructor(role, system) {
    // JR_* variables would change our settings, and could point the load at a real Redis.
    const env = Object.fromEntries(Object.entries(process.env).filter(([name]) => !name.startsWith('JR_')));
    const file = new URL(`../roles/${role}.mjs`, import.meta.url);
    super(role, fork(file, [system], { env, execArgv: ['--expose-gc'], silent: true }));
    this.process.on('message', (/** @type {Reply} */ { id, value, error }) => {
      const call = this.#calls.get(id);
      this.#calls.delete(id);
      if (error) call?.reject(new Error(`${role}: ${error}`));
      else call?.resolve(value);
    });
    void this.exited.then(() => this.#calls.forEach(({ reject }) => reject(new Error(`the ${role} process ended`))));
  }

  /**
   * @template {keyof Commands & string} Name
   * @param {Name} command
   * @param {Parameters<Commands[Name]>[0]} [input]
   */
  call(command, input) {
    const answer = new Promise((resolve, reject) => {
      const id = this.#next++;
      this.#calls.set(id, { resolve, reject });
      this.process.send({ id, command, input }, (error) => error && reject(error));
    });
    return /** @type {Promise<Awaited<ReturnType<Commands[Name]>>>} */ (answer);
  }
}
