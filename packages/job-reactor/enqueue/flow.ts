// Flows as users see them: jobs that are stored together, and start as their prerequisites end.
import type { EnqueueOptions, Receipt } from '../../core/index.ts';
import type { ArgsOfJob, JobReference } from '../../node/index.ts';
import type { ArgsAnd, ArgsOf, ErrorFeedback, JobName, ResultOf, ResultOfJob, SuccessFeedback } from '../types.ts';

/** A job in a flow. */
export interface FlowRef {
  readonly id: string;
  readonly name: string;
}

/** An array needs all of its items. */
export type Needs =
  | FlowRef
  | readonly Needs[]
  | { readonly allOf: readonly Needs[] }
  | { readonly anyOf: readonly Needs[] };

export interface FlowOptions extends Omit<EnqueueOptions, 'period' | 'cron' | 'tz' | 'debounce'> {
  needs?: Needs;
  /** A prerequisite that failed counts as done. */
  runOnFailure?: boolean;
}

/** Met when each of these is; with none, at once. */
export function allOf(...needs: Needs[]): Needs {
  return { allOf: needs };
}

/** Met when one of these is. */
export function anyOf(...needs: Needs[]): Needs {
  return { anyOf: needs };
}

export interface Flow {
  /** What the monitor knows it by. */
  readonly id: string;
  /** Adds a job, by its definition or its name. If anything is wrong with the job, it is `enqueue` that rejects. */
  add<Job extends JobReference>(
    job: Job,
    ...call: ArgsAnd<
      ArgsOfJob<Job>,
      [
        options?: FlowOptions,
        onSuccess?: SuccessFeedback<ArgsOfJob<Job>, ResultOfJob<Job>>,
        onError?: ErrorFeedback<ArgsOfJob<Job>>,
      ]
    >
  ): FlowRef;
  add<Name extends JobName>(
    name: Name,
    ...call: ArgsAnd<
      ArgsOf<Name>,
      [
        options?: FlowOptions,
        onSuccess?: SuccessFeedback<ArgsOf<Name>, ResultOf<Name>>,
        onError?: ErrorFeedback<ArgsOf<Name>>,
      ]
    >
  ): FlowRef;
  /** Stores all of its jobs or none, and resolves with their receipts in the order that they were added in. */
  enqueue(): Promise<Receipt[]>;
}
