// The pool that `defer` jobs run on, as the node's thread sees it. `thread.ts` is the other end.
import { availableParallelism } from 'node:os';
import { MessageChannel, type MessagePort } from 'node:worker_threads';
import type { Piscina } from 'piscina';
import {
  type Config,
  decode,
  decodeError,
  encodeError,
  type ErrorText,
  isRecord,
  JobReactorError,
  type Logger,
  messageOf,
  type Payload,
  realTime,
  type Verdict,
  withVerdict,
} from '../../core/index.ts';
import { tryEncode, type ChainOutput } from '../run/chain.ts';
import type { AttemptFacts, ContextHost } from '../context/context.ts';
import type { Run } from '../run/run.ts';
import type { AnyArgs } from '../types.ts';

/** How long a handler has to notice `ctx.signal` before its thread is ended. */
const ABORT_GRACE = 250;

export interface Task {
  directory: string;
  facts: AttemptFacts;
  settings: ContextHost['settings'];
  args: Payload;
  /** Set if `args.jobItself` is wanted. */
  startedAt: number | undefined;
  /** The storage's clock less the system's. */
  clockOffset: number;
  /** Hooks want to see the args that the chain left. */
  returnArgs: boolean;
  port: MessagePort;
}

export type TaskOutcome = { left?: Payload } & (
  | { made: ChainOutput }
  | { error: ErrorText; verdict?: Verdict; pausedStep?: string }
);

/** The outcome comes last on the same port, so that no progress or log line is overtaken by it. */
export type FromThread =
  | { type: 'begun' }
  | { type: 'log'; level: 'debug' | 'info' | 'warn' | 'error'; fields: Payload; message?: string }
  | {
      type: 'call';
      number: number;
      method: 'progress' | 'measure' | 'reportStep' | 'saveStep' | 'enqueue';
      args: unknown[];
    }
  | ({ type: 'outcome' } & TaskOutcome);
export type ToThread =
  | { type: 'abort'; reason: ErrorText }
  | { type: 'answer'; number: number; value?: unknown; error?: ErrorText };

export class ThreadPool {
  readonly #directory: string | undefined;
  readonly #config: Config;
  readonly #size: number;
  #pool: Promise<Piscina> | undefined;
  #busy = 0;
  /** Jobs wait here and not in the pool, which starts no thread for its queue when one dies or is ended. */
  readonly #waiting = new Set<() => void>();

  constructor(directory: string | undefined, config: Config) {
    this.#directory = directory;
    this.#config = config;
    this.#size = config.threads ?? availableParallelism();
  }

  /** Runs the chain on a copy of `args`. Where hooks or a feedback will see `args`, the chain's changes are copied back. */
  async run(run: Run, args: AnyArgs): Promise<ChainOutput> {
    if (this.#directory === undefined) throw notInDirectory(run.job.spec.name);
    const outcome = await this.#dispatch(await (this.#pool ??= this.#start(run.log())), run, args, this.#directory);
    const left = outcome.left === undefined ? undefined : decode(outcome.left);
    if (isRecord(args) && isRecord(left)) Object.assign(args, left);
    if ('made' in outcome) return outcome.made;
    run.state.pausedStep = outcome.pausedStep;
    const error = decodeError(outcome.error);
    throw outcome.verdict ? withVerdict(error, outcome.verdict) : error;
  }

  async stop(): Promise<void> {
    await (await this.#pool)?.destroy();
  }

  async #start(log: Logger): Promise<Piscina> {
    const { Piscina } = await import('piscina');
    const filename = new URL('thread.js', import.meta.url).href;
    // With atomics, an idle thread would sleep through its own timers and sockets.
    const pool = new Piscina({
      filename,
      env: { ...process.env, ...variablesOf(this.#config) },
      minThreads: 0,
      maxThreads: this.#size,
      idleTimeout: 60_000,
      atomics: 'disabled',
      recordTiming: false,
    });
    pool.on('message', (message: FromThread | null) => {
      if (message?.type === 'log') log[message.level](decode(message.fields), message.message);
    });
    // A thread that dies while idle is replaced, and one that dies in a job fails that job.
    return pool.on('error', () => {});
  }

  /** Begins once a thread is free, unless `signal` aborts first. */
  async #inTurn(signal: AbortSignal, begin: () => Promise<unknown>): Promise<void> {
    if (this.#busy < this.#size) this.#busy++;
    else
      await new Promise<void>((resolve, reject) => {
        this.#waiting.add(resolve);
        signal.addEventListener('abort', () => this.#waiting.delete(resolve) && reject(signal.reason));
      });
    try {
      await begin();
    } finally {
      const [next] = this.#waiting;
      if (next && this.#waiting.delete(next)) next();
      else this.#busy--;
    }
  }

  #dispatch(pool: Piscina, run: Run, args: AnyArgs, directory: string): Promise<TaskOutcome> {
    const { job, facts, settings, services } = run;
    const { port1: port, port2 } = new MessageChannel();
    const startedAt = services.config.mergeJobItselfToArgs ? run.startedAtInStorage : undefined;
    // What a `before` hook set goes along, unless a schema has already turned the args into its output.
    const { hooks, args: schema } = run.definition!;
    const payload = (hooks?.before && !schema && tryEncode(args, settings)) || job.args;
    const task: Task = {
      directory,
      facts,
      settings,
      args: payload,
      startedAt,
      clockOffset: run.buffer.clockOffset,
      returnArgs: hooks !== undefined,
      port: port2,
    };
    const terminate = new AbortController();
    let endGrace: (() => void) | undefined;
    const abort = (): void => {
      port.postMessage({ type: 'abort', reason: encodeError(run.abortReason) } satisfies ToThread);
      const patience =
        (run.abortReason as JobReactorError).code === 'SHUTDOWN' ? services.config.shutdownTimeout : ABORT_GRACE;
      endGrace = realTime.after(patience, () => terminate.abort());
    };
    run.throwIfAborted();
    run.signal().addEventListener('abort', abort);
    // Its timeout counts from when a thread is free for it.
    run.deadline = Infinity;

    return new Promise<TaskOutcome>((resolve, reject) => {
      port.on('message', (message: FromThread) =>
        message.type === 'outcome' ? resolve(message) : serve(run, message, port),
      );
      const died = (cause: unknown): void =>
        reject(
          run.abortReason ?? new JobReactorError('THREAD_DIED', `its thread died: ${messageOf(cause)}`, { cause }),
        );
      this.#inTurn(run.signal(), () => pool.run(task, { transferList: [port2], signal: terminate.signal })).catch(died);
    }).finally(() => {
      run.signal().removeEventListener('abort', abort);
      endGrace?.();
      port.close();
    });
  }
}

/** A thread has a `JR` of its own. These put it on the node's storage, if a URL can name that, with no port. */
function variablesOf(config: Config): Record<string, string> {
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

export function notInDirectory(name: string): Error {
  const message = `the job "${name}" has defer, so a thread must load it: define it in a file of the job directory`;
  return withVerdict(new JobReactorError('UNSUPPORTED', message), { type: 'fatal' });
}

function serve(run: Run, message: Exclude<FromThread, { type: 'outcome' }>, port: MessagePort): void {
  if (message.type === 'begun') {
    // Its node may have stopped since, and a new timer would keep the process alive for the whole timeout.
    if (run.ended) return;
    run.deadline = run.services.clock.now() + run.timeout;
    return run.services.extended(run);
  }
  if (message.type === 'log') return run.log()[message.level](decode(message.fields), message.message);
  const { number, method, args } = message;
  if (method === 'enqueue') args[1] = decode(args[1] as Payload);
  const answer: unknown = Reflect.apply(run[method], run, args);
  if (!(answer instanceof Promise)) return;
  answer.then(
    (value: unknown) => port.postMessage({ type: 'answer', number, value } satisfies ToThread),
    (error: unknown) => port.postMessage({ type: 'answer', number, error: encodeError(error) } satisfies ToThread),
  );
}
