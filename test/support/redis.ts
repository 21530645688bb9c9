import { execFile } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { findRedis } from '../../scripts/tools/redis.mjs';
import { freePort } from './ports.ts';
import { TestProcess } from './process.ts';
import { tempDir } from './project.ts';

export interface RedisOptions {
  /** More arguments for redis-server, such as `['--maxmemory', '2mb']`. */
  args?: string[];
  /** The text of its configuration file. */
  config?: string;
  /** Writes each change to disk before replying, so that data outlives a restart or a kill. */
  aof?: boolean;
  port?: number;
}

export async function startRedis(options: RedisOptions = {}): Promise<RedisServer> {
  const server = new RedisServer(options.port ?? (await freePort()), options);
  await server.start();
  return server;
}

/** A real redis-server on loopback, which keeps its port and folder over restarts. */
export class RedisServer {
  readonly host = '127.0.0.1';
  readonly port: number;
  readonly url: string;
  readonly #directory = tempDir();
  readonly #args: string[];
  #process!: TestProcess;

  constructor(port: number, { args = [], config = '', aof = false }: RedisOptions) {
    this.port = port;
    this.url = `redis://${this.host}:${port}/0`;
    const file = join(this.#directory, 'redis.conf');
    const persistence = aof ? 'appendonly yes\nappendfsync always\n' : '';
    writeFileSync(file, `bind ${this.host}\nport ${port}\nsave ""\n${persistence}${config}\n`);
    this.#args = [file, ...args];
  }

  get pid(): number {
    return this.#process.pid;
  }

  async start(): Promise<void> {
    this.#process = new TestProcess(findRedis().server, this.#args, { cwd: this.#directory });
    await this.#process.waitForOutput(/ready to accept connections|Sentinel ID is/i);
  }

  async stop(): Promise<void> {
    this.thaw();
    await this.#process.stop();
  }

  async kill(): Promise<void> {
    await this.#process.kill();
  }

  async restart(): Promise<void> {
    await this.stop();
    await this.start();
  }

  /** Connections stay open, and nothing is answered until `thaw`. */
  freeze(): void {
    this.#process.freeze();
  }

  thaw(): void {
    this.#process.thaw();
  }

  /** Runs one redis-cli command and returns what it printed: `await redis.cli('script', 'flush')`. */
  async cli(...args: Array<string | number>): Promise<string> {
    const all = ['-e', '-h', this.host, '-p', this.port, ...args].map(String);
    const { stdout } = await promisify(execFile)(findRedis().cli, all, { maxBuffer: 2 ** 26 });
    return stdout.trim();
  }
}
