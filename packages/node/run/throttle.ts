// Passes on to storage the throttle that a job asked for as it threw. `failure.ts` calls it.
import { JobReactorError, type RequestedOutcome, requestedOutcomeOf, withRequestedOutcome } from '../../core/index.ts';
import { asCommand, type Report, throttleNameOf } from '../../storage/index.ts';
import type { Run } from './run.ts';

/** What the job threw, or a fatal error if that asks for a throttle and the storage has none. */
export function refuseUnsupportedThrottle({ services }: Run, thrown: unknown): unknown {
  if (services.buffersToThrottle) return thrown;
  const requested = requestedOutcomeOf(thrown);
  if (requested?.type !== 'retry' || !requested.throttle) return thrown;
  const message = 'RetryJob has throttle, and this storage lacks the feature "steering"; leave throttle out';
  return withRequestedOutcome(new JobReactorError('UNSUPPORTED', message, { cause: thrown }), { type: 'fatal' });
}

/** Call it before the report is added. Storage then has the throttle by the time that it refills the job's slot. */
export function throttleIfRequested(run: Run, requested: RequestedOutcome | undefined, report: Report): void {
  const { name, group } = run.job.spec;
  const { buffersToThrottle } = run.services;
  const span = Math.ceil(spanOf(requested, report, group));
  if (span === 0 || !buffersToThrottle) return;
  const control = { kind: 'throttle', name: throttleNameOf(name, run.definition?.limits), group } as const;
  const command = asCommand({ type: 'control', control, for: span });
  // All the jobs of a group are in one shard.
  for (const buffer of group === undefined ? buffersToThrottle : [run.buffer]) void buffer.addCommands([command]);
}

function spanOf(requested: RequestedOutcome | undefined, report: Report, group: string | undefined): number {
  if (requested?.type === 'throttleGroup') return group === undefined ? 0 : requested.delay;
  if (requested?.type !== 'retry' || !requested.throttle) return 0;
  return requested.delay ?? (report.type === 'retry' ? report.delay : 0);
}
