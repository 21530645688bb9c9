// The host of a job's `ctx` on a worker thread. It passes each call, as a message, to the `Run` on the node's thread.
import { format } from 'node:util';
import type { MessagePort } from 'node:worker_threads';
import {
  decodeError,
  encodeArgs,
  isRecord,
  loggable,
  type Logger,
  type LogMethod,
  systemClock,
} from '../../core/index.ts';
import { checkChildOptions } from '../context/context.ts';
import type { ContextHost } from '../context/host.ts';
import type { MessageRead } from '../context/inbox.ts';
import { tryEncode } from '../run/args.ts';
import type { Receipt } from '../types.ts';
import type { FromThread, HostCall, LogLine, Task, ToThread } from './protocol.ts';

const LOG_FIELDS_LIMIT = { maxPayloadBytes: 2 ** 20 };

export function remoteHost({ port, facts, settings, clockOffset }: Task, setAside: () => void): ContextHost {
  const controller = new AbortController();
  const unanswered = new Map<number, { resolve(value: unknown): void; reject(error: Error): void }>();
  let callCount = 0;
  let hasNewMessage = false;
  let messageListener: (() => void) | undefined;
  port.on('message', (message: ToThread) => {
    if (message.type === 'messaged') {
      hasNewMessage = true;
      return messageListener?.();
    }
    if (message.type === 'abort') return controller.abort(decodeError(message.reason));
    const caller = unanswered.get(message.number);
    unanswered.delete(message.number);
    if (message.error === undefined) caller?.resolve(message.value);
    else caller?.reject(decodeError(message.error));
  });

  const send = (message: FromThread): void => port.postMessage(message);
  const ask = (call: HostCall): Promise<unknown> =>
    new Promise((resolve, reject) => {
      const number = ++callCount;
      send({ ...call, number });
      unanswered.set(number, { resolve, reject });
    });
  const now = (): number => Date.now() + clockOffset;
  const log = remoteLogger(port);
  return {
    facts,
    settings,
    signal: () => controller.signal,
    throwIfAborted: () => controller.signal.throwIfAborted(),
    now,
    steadyClock: () => now,
    log: () => log,
    progress: (value) => send({ type: 'progress', value }),
    measure: (label, value) => send({ type: 'measure', label, value }),
    reportStep: (step) => send({ type: 'reportStep', step }),
    saveStep: async (step, spawns) => {
      await ask({ type: 'saveStep', step, spawns });
    },
    after: (ms, callback) => systemClock.after(ms, callback),
    whyCannotWait: () => (settings.hasWaits ? undefined : 'this storage lacks the feature waits'),
    reportWait: (step, reads) => send({ type: 'reportWait', step, reads }),
    readMessages: () => ask({ type: 'readMessages' }) as Promise<MessageRead>,
    onMessage: (listener) => {
      messageListener = listener;
      if (hasNewMessage) listener();
    },
    setAside,
    enqueue: async (name, args, options) => {
      checkChildOptions(options);
      return (await ask({ type: 'enqueue', name, args: encodeArgs(args, settings), options })) as Receipt;
    },
  };
}

/** A logger whose lines the node's thread writes. As with pino, a call may begin with an error or with fields. */
export function remoteLogger(port: MessagePort, bindings: Record<string, unknown> = {}): Logger {
  const methodFor =
    (level: LogLine['level']): LogMethod =>
    (first: unknown, ...rest: unknown[]) => {
      const { fields, message } = parseLogCall(first, rest);
      const encoded = tryEncode({ ...bindings, ...fields }, LOG_FIELDS_LIMIT) ?? tryEncode(bindings, LOG_FIELDS_LIMIT);
      port.postMessage({ type: 'log', level, fields: encoded ?? '{}', message } satisfies LogLine);
    };
  return {
    debug: methodFor('debug'),
    info: methodFor('info'),
    warn: methodFor('warn'),
    error: methodFor('error'),
    child: (more) => remoteLogger(port, { ...bindings, ...more }),
  };
}

function parseLogCall(first: unknown, rest: unknown[]): { fields?: object; message: string | undefined } {
  const fields = first instanceof Error ? loggable(first) : first;
  if (!isRecord(fields)) return { message: format(first, ...rest) };
  return { fields, message: rest.length > 0 ? format(...rest) : (first as Partial<Error>).message };
}
