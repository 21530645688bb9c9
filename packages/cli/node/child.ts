// The supervisor's handle on one child process, from its fork to its exit. supervised.ts is the child's side.
import { type ChildProcess, fork } from 'node:child_process';
import { messageOf, within } from '../../core/index.ts';
import type { MetricsSource } from '../metrics/source.ts';
import { CliError } from '../program.ts';
import { isMessage, sendToParent, type ToChild, type ToSupervisor } from './messages.ts';

/** For metrics, longer than a node waits for its storage, and shorter than a scrape's usual timeout of 10 s. */
const ANSWER_TIMEOUT_MS = { metrics: 4000, problems: 800 };

/** One of a supervisor's nodes. It keeps its number and name when its process is restarted. */
export interface SupervisedNode {
  number: number;
  name: string;
  restarts: number;
  /** Absent while it waits to be restarted. */
  child?: Child;
}

interface Exit {
  code: number | null;
  signal: NodeJS.Signals | null;
  /** The error that the child reported before it exited, such as a broken job file. */
  failure?: CliError;
}

export class Child {
  readonly exited: Promise<Exit>;
  readonly #process: ChildProcess;
  readonly #pendingAnswers = new Map<number, (value: unknown) => void>();
  #lastId = 0;
  #listening = false;
  #stopping = false;
  #failure: CliError | undefined;

  constructor(alias: string, number: number) {
    const [script, ...args] = process.argv.slice(1);
    this.#process = fork(script!, [`--member=${number}`, `--name=${alias}`, ...args], { serialization: 'advanced' });
    this.#process.on('message', (message: ToSupervisor) => {
      if (isMessage(message)) this.#receive(message);
    });
    this.exited = new Promise((resolve) => {
      this.#process.on('close', (code, signal) => resolve({ code, signal, failure: this.#failure }));
      this.#process.on('error', (error) => {
        if (this.#process.pid !== undefined) return;
        resolve({ code: null, signal: null, failure: new CliError(`cannot start a process: ${messageOf(error)}`) });
      });
    });
  }

  stop(): void {
    this.#stopping = true;
    this.#send({ jr: 'stop' });
  }

  kill(): void {
    this.#process.kill('SIGKILL');
  }

  /** Calls the child's `MetricsSource`. Resolves with `undefined` if the child is starting, blocked or gone. */
  async ask<Q extends keyof MetricsSource>(question: Q): Promise<Awaited<ReturnType<MetricsSource[Q]>> | undefined> {
    if (!this.#listening || !this.#process.connected) return undefined;
    const id = ++this.#lastId;
    const answer = new Promise((resolve) => this.#pendingAnswers.set(id, resolve));
    this.#send({ jr: 'ask', id, question });
    const answered = await within(ANSWER_TIMEOUT_MS[question], answer);
    this.#pendingAnswers.delete(id);
    return answered ? ((await answer) as Awaited<ReturnType<MetricsSource[Q]>>) : undefined;
  }

  #receive(message: ToSupervisor): void {
    switch (message.jr) {
      case 'listening':
        this.#listening = true;
        // A request to stop that came before this was not sent.
        if (this.#stopping) this.stop();
        break;
      case 'loaded':
        void sendToParent(message);
        break;
      case 'answer':
        this.#pendingAnswers.get(message.id)?.(message.value);
        break;
      case 'failed':
        this.#failure = new CliError(message.message, message.exitCode);
    }
  }

  #send(message: ToChild): void {
    // A send fails only if the child is exiting, which `exited` reports.
    if (this.#listening && this.#process.connected) this.#process.send(message, () => {});
  }
}
