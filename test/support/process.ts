import { type ChildProcess, spawn } from 'node:child_process';
import { join } from 'node:path';
import { onCleanup } from './cleanup.ts';
import { ROOT } from './project.ts';
import { until } from './until.ts';

export interface ProcessOptions {
  cwd?: string;
  /** Added to this process's environment. */
  env?: Record<string, string | undefined>;
}

export interface Exit {
  code: number | null;
  signal: NodeJS.Signals | null;
}

export type LogLine = { msg: string; level: number | string } & Record<string, any>;

const running = new Set<TestProcess>();
process.on('exit', () => running.forEach((child) => void child.kill()));
// Children lead their own process groups, which a Ctrl-C does not reach.
process.once('SIGINT', () => process.exit(130));
process.once('SIGTERM', () => process.exit(143));

/** A real process with its output captured. It is killed at clean-up, along with any children of its own. */
export class TestProcess {
  stdout = '';
  stderr = '';
  /** Set once it has ended and all its output is in. */
  exit: Exit | undefined;
  readonly exited: Promise<Exit>;
  readonly child: ChildProcess;

  constructor(command: string, args: string[], { cwd, env }: ProcessOptions = {}) {
    this.child = spawn(command, args, { cwd, env: { ...process.env, ...env }, detached: true });
    this.child.stdout!.setEncoding('utf8').on('data', (text: string) => (this.stdout += text));
    this.child.stderr!.setEncoding('utf8').on('data', (text: string) => (this.stderr += text));
    this.child.on('error', (error) => (this.stderr += `${error.message}\n`));
    this.exited = new Promise((resolve) => {
      this.child.on('close', (code, signal) => {
        running.delete(this);
        resolve((this.exit = { code, signal }));
      });
    });
    running.add(this);
    onCleanup(() => this.kill());
  }

  get pid(): number {
    return this.child.pid!;
  }

  get output(): string {
    return this.stdout + this.stderr;
  }

  /** The JSON lines on stdout so far. */
  get logs(): LogLine[] {
    const whole = this.stdout.split('\n').slice(0, -1);
    return whole.filter((line) => line.startsWith('{"')).map((line) => JSON.parse(line) as LogLine);
  }

  /** Waits for a log line whose message is `message`, or matches it. */
  waitForLog(message: string | RegExp): Promise<LogLine> {
    const matches = ({ msg }: LogLine) => (typeof message === 'string' ? msg === message : message.test(msg));
    return this.#waitFor(message, () => this.logs.find(matches));
  }

  async waitForOutput(text: string | RegExp): Promise<void> {
    await this.#waitFor(text, () => (typeof text === 'string' ? this.output.includes(text) : text.test(this.output)));
  }

  signal(signal: NodeJS.Signals): void {
    this.child.kill(signal);
  }

  freeze(): void {
    this.signal('SIGSTOP');
  }

  thaw(): void {
    this.signal('SIGCONT');
  }

  /** SIGTERM, as in a deploy. */
  stop(): Promise<Exit> {
    this.signal('SIGTERM');
    return this.exited;
  }

  /** SIGKILL, to it and its children. */
  kill(): Promise<Exit> {
    try {
      if (!this.exit) process.kill(-this.pid, 'SIGKILL');
    } catch {
      // It ended a moment ago, or never started.
    }
    return this.exited;
  }

  async #waitFor<T>(wanted: string | RegExp, find: () => T | undefined): Promise<T> {
    await until(() => find() || this.exit).catch(() => {});
    const found = find();
    if (found) return found;
    const state = this.exit ? `ended (${this.exit.signal ?? this.exit.code})` : 'is still running';
    throw new Error(`the process ${state} and has not printed ${String(wanted)}. Its output:\n${this.output}`);
  }
}

/** Runs `node file …args`. */
export function spawnScript(file: string, args: string[] = [], options?: ProcessOptions): TestProcess {
  return new TestProcess(process.execPath, [file, ...args], options);
}

/** Runs `jr-node …args` without waiting, for a start that should fail. */
export function spawnJrNode(args: string[], options?: ProcessOptions): TestProcess {
  return spawnScript(join(ROOT, 'dist/cli/jr-node.js'), args, options);
}

/** Runs `jr-node …args` and waits until it is ready. */
export async function startJrNode(args: string[], options?: ProcessOptions): Promise<TestProcess> {
  const node = spawnJrNode(args, options);
  await node.waitForLog('node started');
  return node;
}
