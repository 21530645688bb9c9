// `job`, `jobCallback` and `jobErrback`. The node layer keeps the definitions; this adds their types and `enqueue`.
import { decode, encode, type EnqueueOptions, type Receipt, withDefaultOptions } from '../../core/index.ts';
import {
  type AnyArgs,
  type Callback,
  define,
  type Errback,
  extendChain,
  type JobContext,
  type JobKind,
  type JobOptions,
  type Schema,
  validate,
} from '../../node/index.ts';
import { JR } from '../reactor.ts';
import type { AnyResult, ArgsAnd, ErrorFeedback, SuccessFeedback } from '../types.ts';

/** A job that checks its args, and knows its result's type. It enqueues through `JR`. */
export interface JobDefinition<Args = AnyArgs, Result = AnyResult> {
  readonly name: string;
  enqueue(
    ...call: ArgsAnd<
      Args,
      [options?: EnqueueOptions, onSuccess?: SuccessFeedback<Args, Result>, onError?: ErrorFeedback<Args>]
    >
  ): Promise<Receipt>;
  call(...call: ArgsAnd<Args, [options?: EnqueueOptions]>): Promise<Result>;
  /** For the type checker only. */
  readonly '~types'?: { args: Args; result: Result };
}

type Handler<Args, Result> = (args: Args, ctx: JobContext) => Result;

/** Defines a job, for every node in this process. What the handler returns is the job's result. */
export function job<Args = AnyArgs, Result = unknown>(
  name: string,
  handler: Handler<Args, Result>,
): JobDefinition<Args, Awaited<Result>>;
export function job<Input, Args, Result>(
  name: string,
  options: JobOptions<Input, Args> & { args: Schema<Input, Args> },
  handler: Handler<Args, Result>,
): JobDefinition<Input, Awaited<Result>>;
export function job<Args = AnyArgs, Result = unknown>(
  name: string,
  options: JobOptions<Args>,
  handler: Handler<Args, Result>,
): JobDefinition<Args, Awaited<Result>>;
export function job(name: string, ...rest: unknown[]): JobDefinition {
  return defineTyped('job', name, rest);
}

/** `rest` is the handler, after the options if there are any. */
export function defineTyped(kind: JobKind, name: string, rest: unknown[]): JobDefinition {
  const hasOptions = rest.length > 1;
  const options = hasOptions ? (rest[0] ?? {}) : {};
  const handler = hasOptions ? rest[1] : rest[0];
  const { args: schema } = define(name, options, handler, kind);
  const { defaults } = options as JobOptions;

  /** `send` is called in this same tick unless the schema is async, so that the caller's enqueues stay in order. */
  const validateThen = <T>(given: unknown, send: (args: unknown) => Promise<T>): Promise<T> => {
    if (!schema) return send(given);
    try {
      // The schema gets a copy: that is what the node will see, and the caller cannot change it while the schema runs.
      const args = given === undefined ? {} : decode(encode(given, 'args', Infinity));
      const output = validate(name, schema, args);
      return output instanceof Promise ? output.then(() => send(args)) : send(given);
    } catch (error) {
      return Promise.reject(error);
    }
  };
  return {
    name,
    enqueue: (args, own, onSuccess, onError) =>
      validateThen(args, (value) =>
        JR.enqueue(name, value, withDefaultOptions(defaults, own), onSuccess as never, onError as never),
      ),
    call: (args, own) => validateThen(args, (value) => JR.call(name, value, withDefaultOptions(defaults, own))),
  };
}

/** Adds a callback, which runs after the job and its earlier callbacks, on the same args. */
export function jobCallback<Args = AnyArgs, Result = AnyResult>(name: string, callback: Callback<Args, Result>): void;
export function jobCallback<Args = AnyArgs, Result = AnyResult>(
  name: string,
  label: string,
  callback: Callback<Args, Result>,
): void;
export function jobCallback(name: string, ...rest: unknown[]): void {
  extendChain('callbacks', name, rest.length > 1 ? rest[0] : undefined, rest.at(-1));
}

/** Adds an errback, which runs after each failed attempt, on the args as they were before it, plus `error`. */
export function jobErrback<Args = AnyArgs>(name: string, errback: Errback<Args>): void;
export function jobErrback<Args = AnyArgs>(name: string, label: string, errback: Errback<Args>): void;
export function jobErrback(name: string, ...rest: unknown[]): void {
  extendChain('errbacks', name, rest.length > 1 ? rest[0] : undefined, rest.at(-1));
}
