// One run of a member, as its supervisor sees it.
import { type ChildProcess, fork } from 'node:child_process';
import { messageOf, within } from '../../core/index.ts';
import type { MetricsSource } from '../metrics/source.ts';
import { CliError } from '../program.ts';
import { isMessage, type ToChild, type ToSupervisor } from './messages.ts';

/** Longer than a member gives its storage to answer, and shorter than a scrape's usual timeout of 10 s. */
const ANSWER_TIMEOUT_MS = { metrics: 4000, problems: 800 };

export interface Exit {
  code: number | null;
  signal: NodeJS.Signals | null;
  /** It gave up, for a reason that a single node would have exited on. */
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
    this.#process.on('message', (message: ToSupervisor) => isMessage(message) && this.#receive(message));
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

  /** Resolves with `undefined` if it is starting, blocked or gone. */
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
    if (message.jr === 'answer') this.#pendingAnswers.get(message.id)?.(message.value);
    else if (message.jr === 'failed') this.#failure = new CliError(message.message, message.exitCode);
    else {
      this.#listening = true;
      if (this.#stopping) this.stop();
    }
  }

  #send(message: ToChild): void {
    // A channel that has closed means that it is ending, which `ended` reports.
    if (this.#listening && this.#process.connected) this.#process.send(message, () => {});
  }
}
