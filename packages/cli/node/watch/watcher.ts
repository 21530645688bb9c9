// `--watch`: runs this same command in a child process, and starts it afresh when its files change. Only a new process
// forgets the modules that it has loaded. `watched.ts` is the child's side.
import { type ChildProcess, fork } from 'node:child_process';
import { relative, resolve } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { within } from '../../../core/index.ts';
import { DEFAULT_JOB_DIRECTORY } from '../../../job-reactor/index.ts';
import { isMessage, type ToSupervisor } from '../messages.ts';
import { CLOSE_GRACE_MS, KILL_GRACE_MS, type RunOptions } from '../run-options.ts';
import { FileChanges } from './file-changes.ts';

const POLL_INTERVAL = 250;

export class Watcher {
  readonly #options: RunOptions;
  readonly #changes: FileChanges;
  /** Absent once it has ended. */
  #child: ChildProcess | undefined;
  #isStoppingChild = false;

  constructor(options: RunOptions) {
    const { jobDirectory = DEFAULT_JOB_DIRECTORY } = options.config;
    this.#options = options;
    this.#changes = new FileChanges(jobDirectory === false ? undefined : resolve(jobDirectory));
  }

  /** Resolves once a signal has stopped the node. */
  async run(): Promise<void> {
    const { stopping, log } = this.#options;
    // A second signal ends this process at once, and must not leave its child running.
    process.on('exit', () => this.#child?.kill('SIGKILL'));
    while (!stopping.aborted) {
      const exited = this.#startChild();
      const changed = await this.#nextChange();
      if (changed !== undefined) log.info({ file: relative('.', changed) || '.' }, 'a file has changed; restarting');
      await this.#stopChild(exited);
    }
  }

  /** Resolves when the child has ended. */
  #startChild(): Promise<void> {
    const { stopping, log } = this.#options;
    const [script, ...args] = process.argv.slice(1);
    this.#changes.reset();
    const child = fork(script!, ['--watched', ...args]);
    this.#child = child;
    child.on('message', (message: ToSupervisor) => {
      if (isMessage(message) && message.jr === 'loaded') this.#changes.add(message.files);
    });
    child.on('error', (err) => log.error({ err }, 'cannot start or stop the process of the node'));
    return new Promise((ended) => {
      child.on('exit', (code) => {
        const wasAskedToStop = stopping.aborted || this.#isStoppingChild;
        this.#child = undefined;
        if (!wasAskedToStop && code !== 0) this.#changes.addFolders();
        if (!wasAskedToStop) log.warn('the node has ended; it starts again when a file changes');
        ended();
      });
    });
  }

  /** Undefined if a signal comes first. */
  async #nextChange(): Promise<string | undefined> {
    const { stopping } = this.#options;
    for (;;) {
      await sleep(POLL_INTERVAL, undefined, { signal: stopping }).catch(() => {});
      if (stopping.aborted) return undefined;
      const changed = this.#changes.find();
      if (changed !== undefined) return changed;
    }
  }

  /** The request is a disconnect. A signal would be the child's second after a Ctrl-C, and would end it at once. */
  async #stopChild(exited: Promise<void>): Promise<void> {
    const child = this.#child;
    if (child?.pid === undefined) return;
    this.#isStoppingChild = true;
    if (child.connected) child.disconnect();
    // A child whose event loop is blocked never hears the request.
    const patience = this.#options.config.shutdownTimeout + KILL_GRACE_MS + CLOSE_GRACE_MS;
    if (!(await within(patience, exited))) child.kill('SIGKILL');
    await exited;
    this.#isStoppingChild = false;
  }
}
