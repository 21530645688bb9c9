// The types that tie a job's name to its args and result, for `JR`, flows and job definitions.
import type { EnqueueOptions } from '../core/index.ts';
import type { AnyArgs, ArgsAnd, ArgsOfJob } from '../node/index.ts';

/** Users add their jobs to this by declaration merging. main.ts shows how. */
export interface Jobs {}

// oxlint-disable-next-line typescript/no-explicit-any -- the result of an untyped job is whatever its caller says
export type AnyResult = any;

/** The names in `Jobs` are suggested, and any other is allowed. */
// oxlint-disable-next-line typescript/no-redundant-type-constituents -- `Jobs` is empty until users add to it
export type JobName = keyof Jobs | (string & {});

/** The `{ args, result }` of a job in `Jobs`, whether it was written out or given as `typeof` a definition. */
type TypesOf<Name> = Name extends keyof Jobs
  ? Jobs[Name] extends { readonly '~types'?: infer Types }
    ? '~types' extends keyof Jobs[Name]
      ? NonNullable<Types>
      : Jobs[Name]
    : Jobs[Name]
  : unknown;
export type ArgsOf<Name> = TypesOf<Name> extends { args: infer Args } ? Args : unknown;
export type ResultOf<Name> = TypesOf<Name> extends { result: infer Result } ? Result : AnyResult;

export type { ArgsAnd };

export type ResultOfJob<Job> = Job extends { readonly '~types'?: { result: infer Result } } ? Result : AnyResult;

/** An item of `enqueueMany`, whose `name` is a job's name or its definition. */
export type EnqueueItem<Job> = { name: Job; options?: EnqueueOptions } & ({} extends ArgsOfJob<Job>
  ? { args?: ArgsOfJob<Job> }
  : { args: ArgsOfJob<Job> });

/** Callbacks add fields to the args, so a feedback may read any. */
type FinalArgs<Args> = (unknown extends Args ? unknown : Args) & AnyArgs;
/** Gets the args as the job and its callbacks left them. */
export type SuccessFeedback<Args = unknown, Result = AnyResult> = (args: FinalArgs<Args>, result: Result) => unknown;
/** Called after the last attempt, and for a job that is cancelled or destroyed. */
export type ErrorFeedback<Args = unknown> = (args: FinalArgs<Args> & { error: Error }, error: Error) => unknown;
