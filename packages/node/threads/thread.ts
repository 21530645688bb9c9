// The entry file of a worker thread, which `thread-pool.ts` names by its path. It loads the job directory, then runs
// the chain of one `defer` job at a time.
import { AsyncLocalStorage } from 'node:async_hooks';
import { setImmediate } from 'node:timers/promises';
import { MessageChannel, parentPort } from 'node:worker_threads';
import { encodeError, loggable, type Payload, requestedOutcomeOf } from '../../core/index.ts';
import { Context } from '../context/context.ts';
import { AttemptState } from '../context/host.ts';
import { loadJobs } from '../definitions/loader.ts';
import { hasStopHooks, NodeHooks } from '../definitions/node-hooks.ts';
import { preload, preloads } from '../definitions/preload.ts';
import { registry } from '../definitions/registry.ts';
import { addJobItself, encodeFinalArgs, validatedArgs } from '../run/args.ts';
import { encodeOutput, runChain } from '../run/chain.ts';
import type { AnyArgs } from '../types.ts';
import { type FromThread, notInDirectoryError, type Task, type TaskOutcome } from './protocol.ts';
import { redisSettingsFrom } from './redis-access.ts';
import { remoteHost, remoteLogger } from './remote-host.ts';

registry.deferred = true;

/** For errors that may come after their task has ended. A task's own port is closed by then. */
const threadLog = remoteLogger(parentPort!);
/** The task that started the code which is running now. */
const currentTask = new AsyncLocalStorage<{ ended: boolean }>();
let isPrepared = false;

process.on('unhandledRejection', (reason) => threadLog.error(loggable(reason), 'a job left a rejected promise behind'));

// An uncaught exception from the running job ends the thread, which fails that job. One from a timer or a listener that
// an earlier job left behind is only logged, so that it does not fail this one.
process.on('uncaughtException', (error) => {
  if (currentTask.getStore()?.ended)
    return threadLog.error(loggable(error), 'a job that has ended threw from a callback');
  process.removeAllListeners('uncaughtException');
  process.nextTick(() => {
    throw error;
  });
});

export default async function runTask(task: Task): Promise<void> {
  const status = { ended: false };
  const outcome = await currentTask.run(status, performTask, task);
  status.ended = true;
  task.port.postMessage(outcome satisfies FromThread);
}

async function performTask(task: Task): Promise<TaskOutcome> {
  const { facts, settings } = task;
  let onSetAside!: () => void;
  const setAside = new Promise<void>((resolve) => {
    onSetAside = resolve;
  });
  const host = remoteHost(task, onSetAside);
  const state = new AttemptState();
  let args: AnyArgs | undefined;
  const finalArgs = (): Payload | undefined =>
    args === undefined ? undefined : encodeFinalArgs(args, task.args, settings);
  try {
    registry.nodeRedis ??= task.redis && { url: task.redis.url, settings: redisSettingsFrom(task.redis) };
    if (!isPrepared) await prepareThread(task);
    task.port.postMessage({ type: 'started' } satisfies FromThread);
    const definition = registry.jobs.get(facts.spec.name);
    if (!definition) throw notInDirectoryError(facts.spec.name);
    args = await validatedArgs(definition, task.args);
    if (task.startedAt !== undefined) addJobItself(args, facts, task.startedAt);
    host.throwIfAborted();
    await Promise.race([runChain(definition, args, new Context(host, state), state, host), setAside]);
    if (state.wait) return { type: 'waiting', wait: state.wait, finalArgs: task.returnsArgs ? finalArgs() : undefined };
    const output = encodeOutput(args, task.args, state, host);
    return { type: 'returned', output, finalArgs: task.returnsArgs ? finalArgs() : undefined };
  } catch (thrown) {
    const { pausedStep } = state;
    const failure = { error: encodeError(thrown), requestedOutcome: requestedOutcomeOf(thrown), pausedStep };
    if (state.steps?.busy) task.port.postMessage({ type: 'throwing', ...failure } satisfies FromThread);
    await state.steps?.close();
    return { type: 'threw', ...failure, finalArgs: finalArgs() };
  }
}

/** If this throws, the task's attempt fails, and the thread's next task tries again. */
async function prepareThread(task: Task): Promise<void> {
  for (const module of task.preloads.slice(preloads.length)) await preload(module);
  if (task.directory !== undefined) await loadJobs(task.directory);
  await runStartHooks(task);
  isPrepared = true;
  // The first job may have been cancelled meanwhile. A turn of the event loop lets its `abort` message in.
  await setImmediate();
}

async function runStartHooks(task: Task): Promise<void> {
  const hooks = new NodeHooks(threadLog);
  try {
    await hooks.start();
  } catch (error) {
    await hooks.stop();
    throw error;
  }
  if (!hasStopHooks()) return;
  const { port1: ours, port2: port } = new MessageChannel();
  ours.once('message', () => void hooks.stop().then(() => ours.close()));
  task.port.postMessage({ type: 'hasStopHooks', port } satisfies FromThread, [port]);
}
