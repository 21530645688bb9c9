// Keeps the stores of users' `AsyncLocalStorage` from travelling on the timers and sockets that all jobs share.
import { AsyncResource } from 'node:async_hooks';

/** The context in which this package was loaded. No user's code runs in it, since `enterWith` would change it. */
const root = new AsyncResource('JobReactor');

function inChildContext<Arg, Result>(work: (arg: Arg) => Result, arg: Arg): Result {
  return new AsyncResource('JobReactor').runInAsyncScope(work, undefined, arg);
}

/** Calls `work(arg)` in a new async context, which has nothing of the caller's. */
export function inCleanContext<Result, Arg = undefined>(work: (arg: Arg) => Result, arg?: Arg): Result {
  return root.runInAsyncScope(inChildContext<Arg, Result>, undefined, work, arg);
}
