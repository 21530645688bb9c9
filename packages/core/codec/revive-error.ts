import { type ErrorCode, JobReactorError } from '../errors.ts';
import { CancelJob, FatalError, PauseJob, RetryJob } from '../control-errors.ts';

const BUILT_IN = [EvalError, RangeError, ReferenceError, SyntaxError, TypeError, URIError];
const OUR_PROTOTYPES = new Map<string, object>([
  ['JobReactorError', JobReactorError.prototype],
  ['CancelJob', CancelJob.prototype],
  ['FatalError', FatalError.prototype],
  ['PauseJob', PauseJob.prototype],
  ['RetryJob', RetryJob.prototype],
]);

/**
 * An Error with these fields, of the same class if that is a built-in one or ours. It requests no outcome: a job
 * that lets another job's `CancelJob` through has failed, and has not cancelled itself.
 */
export function reviveError({ name = 'Error', message = '', stack, ...rest }: Record<string, unknown>): Error {
  const ourPrototype = OUR_PROTOTYPES.get(name as string);
  const error: Error = ourPrototype
    ? Object.setPrototypeOf(new JobReactorError(rest.code as ErrorCode, message as string), ourPrototype)
    : new (BUILT_IN.find((each) => each.name === name) ?? Error)(message as string);
  const define = (key: string, value: unknown, enumerable: boolean): unknown =>
    Object.defineProperty(error, key, { value, enumerable, writable: true, configurable: true });
  if (error.name !== name) define('name', name, ourPrototype !== undefined);
  define('stack', stack ?? `${error.name}: ${error.message}`, false);
  for (const [key, value] of Object.entries(rest)) define(key, value, key !== 'cause');
  return error;
}
