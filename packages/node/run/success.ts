// Turns what a successful chain left into the report that completes its job. `perform.ts` uses it.
import { type Ending, mayEncodeArgsLater, type Payload } from '../../core/index.ts';
import type { Report } from '../../storage/index.ts';
import type { AnyArgs } from '../types.ts';
import { encodeFinalArgs } from './args.ts';
import { type ChainOutput, encodeOutput } from './chain.ts';
import { nextRunAt } from './next-run.ts';
import type { Run } from './run.ts';

export type EndReport = Report & { type: 'end' };

/** The output of a chain that ran on this thread. */
export function outputOf(run: Run, args: AnyArgs): ChainOutput {
  return encodeOutput(encodesArgsLazily(run) ? undefined : args, run.job.args, run.state, run);
}

export function reportOfSuccess(run: Run, output: ChainOutput, args: AnyArgs): EndReport {
  const { job } = run;
  const { result, spawns } = output;
  const ending: Ending = encodesArgsLazily(run)
    ? endingWithLazyArgs(run, result, args)
    : { state: 'completed', result, args: output.args, next: nextRunAt(job, run.startedAtInStorage) };
  return { id: job.id, type: 'end', job, spawns, ending };
}

/**
 * Encoding the args costs as much as all the rest of a quick job, and for some jobs storage seldom reads them. Those
 * are encoded when they are read, unless a hook could change them before then, or a worker thread has encoded them.
 */
function encodesArgsLazily(run: Run): boolean {
  return mayEncodeArgsLater(run.job.spec) && !run.definition!.hooks && !run.isDeferred;
}

function endingWithLazyArgs({ job, settings }: Run, result: Payload, args: AnyArgs): Ending {
  let encoded: Payload | undefined;
  return {
    state: 'completed',
    result,
    get args(): Payload | undefined {
      encoded ??= encodeFinalArgs(args, job.args, settings);
      return encoded;
    },
  };
}
