// Runs on a pool thread: loads the job directory, and runs one chain at a time with a context that talks to the node.
import { AsyncLocalStorage } from 'node:async_hooks';
import { setImmediate } from 'node:timers/promises';
import { format } from 'node:util';
import { type MessagePort, parentPort } from 'node:worker_threads';
import {
  decodeError,
  encodeArgs,
  encodeError,
  isRecord,
  loggable,
  type Logger,
  type LogMethod,
  verdictOf,
} from '../../core/index.ts';
import { validatedArgs, encodeFinalArgs, addJobItself, runChain, tryEncode, encodeOutput } from '../run/chain.ts';
import { checkChildOptions, Context, type ContextHost, AttemptState } from '../context/context.ts';
import { registry } from '../definitions/registry.ts';
import { loadJobs } from '../definitions/loader.ts';
import { type FromThread, notInDirectory, type Task, type TaskOutcome, type ToThread } from './thread-pool.ts';
import type { Receipt } from '../types.ts';

registry.deferred = true;

let loaded: Promise<void> | undefined;
/** Not over a task's port, which closes with the task and takes late lines with it. */
const strayLog = loggerOver(parentPort!, {});

process.on('unhandledRejection', (reason) => strayLog.error(loggable(reason), 'a job left a rejected promise behind'));

/** The task whose code is running, which may have ended since. */
const origin = new AsyncLocalStorage<{ ended: boolean }>();

// A job's own exception ends its thread, and so fails it. One from a job that has ended must not fail the next.
process.on('uncaughtException', (error) => {
  if (origin.getStore()?.ended) return strayLog.error(loggable(error), 'a job that has ended threw from a callback');
  process.removeAllListeners('uncaughtException');
  process.nextTick(() => {
    throw error;
  });
});

function loggerOver(port: MessagePort, bound: Record<string, unknown>): Logger {
  const method =
    (level: 'debug' | 'info' | 'warn' | 'error'): LogMethod =>
    (first: unknown, ...rest: unknown[]) => {
      const fields = first instanceof Error ? loggable(first) : isRecord(first) ? first : undefined;
      const message = fields
        ? rest.length > 0
          ? format(...rest)
          : (first as Partial<Error>).message
        : format(first, ...rest);
      const limit = { maxPayloadBytes: 2 ** 20 };
      port.postMessage({
        type: 'log',
        level,
        fields: tryEncode({ ...bound, ...fields }, limit) ?? tryEncode(bound, limit) ?? '{}',
        message,
      } satisfies FromThread);
    };
  return {
    debug: method('debug'),
    info: method('info'),
    warn: method('warn'),
    error: method('error'),
    child: (more) => loggerOver(port, { ...bound, ...more }),
  };
}

function hostOver({ port, facts, settings, clockOffset }: Task): ContextHost {
  const now = (): number => Date.now() + clockOffset;
  const controller = new AbortController();
  const pending = new Map<number, { resolve(value: unknown): void; reject(error: Error): void }>();
  let calls = 0;
  port.on('message', (message: ToThread) => {
    if (message.type === 'abort') return controller.abort(decodeError(message.reason));
    if (message.error === undefined) pending.get(message.number)?.resolve(message.value);
    else pending.get(message.number)?.reject(decodeError(message.error));
    pending.delete(message.number);
  });
  type Method = Extract<FromThread, { type: 'call' }>['method'];
  const tell = (method: Method, ...args: unknown[]): void =>
    port.postMessage({ type: 'call', number: ++calls, method, args } satisfies FromThread);
  const ask = (method: Method, ...args: unknown[]): Promise<unknown> =>
    new Promise((resolve, reject) => {
      tell(method, ...args);
      pending.set(calls, { resolve, reject });
    });
  const log = loggerOver(port, {});
  return {
    facts,
    settings,
    signal: () => controller.signal,
    throwIfAborted: () => controller.signal.throwIfAborted(),
    now,
    steadyClock: () => now,
    log: () => log,
    progress: (value) => tell('progress', value),
    measure: (label, value) => tell('measure', label, value),
    reportStep: (step) => tell('reportStep', step),
    saveStep: async (step, spawns) => {
      await ask('saveStep', step, spawns);
    },
    enqueue: async (name, args, options) => {
      checkChildOptions(options);
      return (await ask('enqueue', name, encodeArgs(args, settings), options)) as Receipt;
    },
  };
}

async function attempt(task: Task): Promise<TaskOutcome> {
  const host = hostOver(task);
  const state = new AttemptState();
  let args: unknown;
  const left = (): string | undefined =>
    args === undefined ? undefined : encodeFinalArgs(args, task.args, task.settings);
  try {
    const isNew = !loaded;
    await (loaded ??= loadJobs(task.directory));
    // It may have been cancelled while the thread started.
    if (isNew) await setImmediate();
    task.port.postMessage({ type: 'begun' } satisfies FromThread);
    const definition = registry.jobs.get(task.facts.spec.name);
    if (!definition) throw notInDirectory(task.facts.spec.name);
    const checked = (args = await validatedArgs(definition, task.args));
    if (task.startedAt !== undefined) addJobItself(args, task.facts, task.startedAt);
    host.throwIfAborted();
    await runChain(definition, checked, new Context(host, state), state, host);
    return { made: encodeOutput(args, task.args, state, host), left: task.returnArgs ? left() : undefined };
  } catch (thrown) {
    return { error: encodeError(thrown), verdict: verdictOf(thrown), pausedStep: state.pausedStep, left: left() };
  }
}

export default async function runTask(task: Task): Promise<void> {
  const state = { ended: false };
  const outcome = await origin.run(state, attempt, task);
  state.ended = true;
  task.port.postMessage({ type: 'outcome', ...outcome } satisfies FromThread);
}
