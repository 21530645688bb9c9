import type { Receipt } from '../core/index.ts';
import type { DistributorEvents } from '../distributor/index.ts';
import type { AnyArgs, NodeEvents } from '../node/index.ts';

export interface Jobs {}

// oxlint-disable-next-line typescript/no-explicit-any -- the result of an untyped job is whatever its caller says
export type AnyResult = any;

/** The names in `Jobs` are suggested, and any other is allowed. */
// oxlint-disable-next-line typescript/no-redundant-type-constituents -- `Jobs` is empty until users add to it
export type JobName = keyof Jobs | (string & {});

type Entry<Name> = Name extends keyof Jobs
  ? Jobs[Name] extends { readonly '~types'?: infer Types }
    ? '~types' extends keyof Jobs[Name]
      ? NonNullable<Types>
      : Jobs[Name]
    : Jobs[Name]
  : unknown;
export type ArgsOf<Name> = Entry<Name> extends { args: infer Args } ? Args : unknown;
export type ResultOf<Name> = Entry<Name> extends { result: infer Result } ? Result : AnyResult;

/** Args may be left out where an empty object would do. */
export type Call<Args, Rest extends unknown[]> = {} extends Args ? [args?: Args, ...Rest] : [args: Args, ...Rest];

/** Callbacks add fields to the args, so a feedback may read any. */
type Left<Args> = (unknown extends Args ? unknown : Args) & AnyArgs;
/** Gets the args as the chain left them. */
export type SuccessFeedback<Args = unknown, Result = AnyResult> = (args: Left<Args>, result: Result) => unknown;
/** Called after the last attempt, and for a job that is cancelled or destroyed. */
export type ErrorFeedback<Args = unknown> = (args: Left<Args> & { error: Error }, error: Error) => unknown;

export interface DistributorHandle {
  /** Absent if it does not listen. */
  readonly address: string | undefined;
  readonly port: number | undefined;
}

/** Job events are heard in the process of the node that runs the job; `job:enqueued`, in the one that enqueues it. */
export interface JobReactorEvents extends NodeEvents, DistributorEvents {
  'job:enqueued': Receipt & { name: string; queue: string };
}
