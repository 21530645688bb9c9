// The worker threads that run the chains of `defer` jobs, as the node's thread sees them. `thread.ts` is the other end.
import { once } from 'node:events';
import { availableParallelism } from 'node:os';
import { pathToFileURL } from 'node:url';
import { MessageChannel, type MessagePort } from 'node:worker_threads';
import type { Piscina } from 'piscina';
import {
  type Config,
  decode,
  decodeError,
  encodeError,
  hasCode,
  isRecord,
  JobReactorError,
  type Logger,
  messageOf,
  realTime,
  withRequestedOutcome,
} from '../../core/index.ts';
import { hasStopHooks } from '../definitions/node-hooks.ts';
import { preloads } from '../definitions/preload.ts';
import { installedFile, requireInstalled } from '../installation.ts';
import { tryEncode } from '../run/args.ts';
import type { ChainOutput } from '../run/chain.ts';
import type { Run } from '../run/run.ts';
import { waitingError } from '../run/set-aside.ts';
import type { AnyArgs } from '../types.ts';
import {
  type FromThread,
  type LogLine,
  notInDirectoryError,
  type Task,
  type TaskOutcome,
  type ToThread,
} from './protocol.ts';
import { shareRedisAccess } from './redis-access.ts';

/** How long a handler has to notice `ctx.signal` before its thread is ended. */
const ABORT_GRACE = 250;
/** A new thread has the job's timeout to load the job directory, and at least this. */
const MIN_LOAD_TIME = 5000;

export class ThreadPool {
  readonly #directory: string | undefined;
  readonly #config: Config;
  readonly #size: number;
  /** Started by the first `defer` job, so that other nodes never load piscina. */
  #piscina: Promise<Piscina> | undefined;
  #redis: ReturnType<typeof shareRedisAccess>;
  #busyThreads = 0;
  /** Jobs wait for a thread here, not in piscina, which starts no thread for its queue when one dies or is ended. */
  readonly #waiting = new Set<() => void>();
  /** One for each live thread that has stop hooks. */
  readonly #stopHookPorts = new Set<MessagePort>();

  constructor(directory: string | undefined, config: Config) {
    this.#directory = directory;
    this.#config = config;
    this.#size = config.threads ?? availableParallelism();
  }

  /** Runs the chain on a copy of `args`. Where hooks or a feedback will see `args`, its changes are copied back. */
  async runChain(run: Run, args: AnyArgs): Promise<ChainOutput> {
    if (this.#directory === undefined && preloads.length === 0) throw notInDirectoryError(run.job.spec.name);
    this.#piscina ??= this.#startPiscina(run.log());
    const outcome = await this.#runTask(await this.#piscina, run, args);
    const finalArgs = outcome.finalArgs === undefined ? undefined : decode(outcome.finalArgs);
    if (isRecord(args) && isRecord(finalArgs)) Object.assign(args, finalArgs);
    if (outcome.type === 'returned') return outcome.output;
    if (outcome.type === 'threw') throw takeThrown(run, outcome);
    run.throwIfAborted();
    run.state.wait = outcome.wait;
    run.setAside();
    throw waitingError(run);
  }

  /** Resolves once each thread has run its `onNodeStop` hooks, or has died. */
  async runStopHooks(): Promise<void> {
    for (const port of this.#stopHookPorts) port.postMessage('stop');
    await Promise.all(Array.from(this.#stopHookPorts, (port) => once(port, 'close')));
  }

  async stop(): Promise<void> {
    const piscina = await this.#piscina;
    this.#redis?.close();
    await piscina?.destroy();
  }

  async #startPiscina(log: Logger): Promise<Piscina> {
    const { Piscina } = requireInstalled('piscina') as typeof import('piscina');
    this.#redis = shareRedisAccess(this.#config);
    const piscina = new Piscina({
      filename: pathToFileURL(installedFile('node/threads/thread.js')).href,
      env: { ...process.env, ...environmentFor(this.#config) },
      minThreads: 0,
      maxThreads: this.#size,
      // piscina ends an idle thread without notice, which would skip its stop hooks.
      idleTimeout: hasStopHooks() ? Infinity : 60_000,
      // With atomics, an idle thread would sleep through its own timers and sockets.
      atomics: 'disabled',
      recordTiming: false,
    });
    piscina.on('message', (message: FromThread | null) => {
      if (message?.type === 'log') writeLogLine(log, message);
    });
    // There is nothing to do: a thread that dies while idle is replaced, and one that dies in a job fails that job.
    piscina.on('error', () => {});
    return piscina;
  }

  #runTask(piscina: Piscina, run: Run, args: AnyArgs): Promise<TaskOutcome> {
    run.throwIfAborted();
    const { port1: port, port2: threadPort } = new MessageChannel();
    const task = taskFor(run, args, this.#directory, threadPort);
    task.redis = this.#redis?.access;
    const signal = run.signal();

    // An abort is passed on to the handler. If the handler goes on regardless, its thread is ended.
    const endThread = new AbortController();
    let cancelGrace: (() => void) | undefined;
    const onAbort = (): void => {
      port.postMessage({ type: 'abort', reason: encodeError(run.abortReason) } satisfies ToThread);
      const grace = hasCode(run.abortReason, 'SHUTDOWN') ? this.#config.shutdownTimeout : ABORT_GRACE;
      cancelGrace = realTime.after(grace, () => endThread.abort());
    };
    signal.addEventListener('abort', onAbort);
    run.onMessage(() => port.postMessage({ type: 'messaged' } satisfies ToThread));
    // The wait for a thread does not count against the timeout, which restarts on the thread's `started` message.
    run.suspendTimeout();

    const send = (): Promise<unknown> => {
      if (!run.abortReason) run.restartTimeout(Math.max(run.timeout, MIN_LOAD_TIME));
      return piscina.run(task, { transferList: [threadPort], signal: endThread.signal });
    };
    return new Promise<TaskOutcome>((resolve, reject) => {
      port.on('message', (message: FromThread) => {
        if (message.type === 'returned' || message.type === 'threw' || message.type === 'waiting') resolve(message);
        else if (message.type === 'hasStopHooks') this.#keepStopHookPort(message.port);
        else applyMessage(run, message, port);
      });
      this.#withFreeThread(signal, send).catch((cause: unknown) => {
        reject(
          run.abortReason ?? new JobReactorError('THREAD_DIED', `its thread died: ${messageOf(cause)}`, { cause }),
        );
      });
    }).finally(() => {
      signal.removeEventListener('abort', onAbort);
      cancelGrace?.();
      port.close();
    });
  }

  #keepStopHookPort(port: MessagePort): void {
    this.#stopHookPorts.add(port);
    port.on('close', () => this.#stopHookPorts.delete(port));
  }

  /** Does `work` once a thread is free, unless `signal` aborts first. */
  async #withFreeThread(signal: AbortSignal, work: () => Promise<unknown>): Promise<void> {
    if (this.#busyThreads < this.#size) this.#busyThreads++;
    else await this.#waitForThread(signal);
    try {
      await work();
    } finally {
      this.#passThreadOn();
    }
  }

  #waitForThread(signal: AbortSignal): Promise<void> {
    return new Promise((resolve, reject) => {
      this.#waiting.add(resolve);
      signal.addEventListener('abort', () => {
        const wasWaiting = this.#waiting.delete(resolve);
        if (wasWaiting) reject(signal.reason);
      });
    });
  }

  /** Gives a thread that has come free to the job that has waited longest, if any waits. */
  #passThreadOn(): void {
    const [next] = this.#waiting;
    if (next) {
      this.#waiting.delete(next);
      next();
    } else {
      this.#busyThreads--;
    }
  }
}

function taskFor(run: Run, args: AnyArgs, directory: string | undefined, port: MessagePort): Task {
  const { job, facts, settings } = run;
  const { hooks, args: schema } = run.definition!;
  // The thread gets what a `before` hook set, except under a schema: it validates again, so it needs the stored args.
  const changedArgs = hooks?.before && !schema ? tryEncode(args, settings) : undefined;
  return {
    preloads,
    directory,
    facts,
    settings,
    args: changedArgs ?? job.args,
    startedAt: run.services.config.mergeJobItselfToArgs ? run.startedAtInStorage : undefined,
    clockOffset: run.buffer.clockOffset,
    returnsArgs: hooks !== undefined,
    port,
  };
}

/** Rebuilds what the chain threw, and notes the step at which it paused. */
function takeThrown(run: Run, message: Extract<FromThread, { type: 'threw' | 'throwing' }>): Error {
  run.state.pausedStep = message.pausedStep;
  const error = decodeError(message.error);
  return message.requestedOutcome ? withRequestedOutcome(error, message.requestedOutcome) : error;
}

/** Does to the `Run` what the job did to its `ctx` on the thread. */
function applyMessage(
  run: Run,
  message: Exclude<FromThread, TaskOutcome | { type: 'hasStopHooks' }>,
  port: MessagePort,
): void {
  switch (message.type) {
    case 'started':
      if (!run.abortReason) run.restartTimeout();
      return;
    case 'throwing':
      run.pendingThrow ??= { thrown: takeThrown(run, message) };
      return;
    case 'log':
      return writeLogLine(run.log(), message);
    case 'progress':
      return run.progress(message.value);
    case 'measure':
      return run.measure(message.label, message.value);
    case 'reportStep':
      if (!run.ended) run.reportStep(message.step);
      return;
    case 'reportWait':
      return run.reportWait(message.step, message.reads);
    case 'readMessages':
      return answer(port, message.number, run.readMessages());
    case 'saveStep':
      return answer(port, message.number, run.saveStep(message.step, message.spawns));
    case 'enqueue':
      return answer(port, message.number, run.enqueue(message.name, decode(message.args), message.options));
  }
}

function answer(port: MessagePort, number: number, result: Promise<unknown>): void {
  result.then(
    (value) => port.postMessage({ type: 'answer', number, value } satisfies ToThread),
    (error: unknown) => port.postMessage({ type: 'answer', number, error: encodeError(error) } satisfies ToThread),
  );
}

function writeLogLine(log: Logger, { level, fields, message }: LogLine): void {
  log[level](decode(fields), message);
}

/** A thread has a `JR` of its own. These variables put it on the node's storage, if that has a URL, with no port. */
function environmentFor(config: Config): Record<string, string> {
  return {
    JR_STORAGE: typeof config.storage === 'string' ? config.storage : '',
    JR_NAMESPACE: config.namespace,
    JR_SHARDS: String(config.shards ?? ''),
    JR_PORT: 'false',
    JR_NODES: '',
    JR_SECRET: config.secret ?? '',
    JR_QUEUE_PRIORITIES: JSON.stringify(Object.fromEntries(config.queuePriorities)),
    JR_ALWAYS_USE_SPECIFIED_NODE: String(config.alwaysUseSpecifiedNode),
    JR_MAX_PAYLOAD_BYTES: String(config.maxPayloadBytes),
    JR_LOG_LEVEL: config.logLevel,
  };
}
