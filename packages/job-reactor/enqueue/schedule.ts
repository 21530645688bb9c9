// `JR.schedule`: a recurring job that any number of processes may declare under one id.
import {
  canonical,
  check,
  type CheckedOptions,
  digest,
  invalid,
  isRecord,
  jobId,
  type Payload,
  type Receipt,
} from '../../core/index.ts';
import type { Enqueuer } from './enqueuer.ts';

const REFUSED_OPTIONS = ['onProgress', 'signal', 'unique'] as const;

const notRecurring = (): Error => invalid('options', 'a schedule needs period or cron');

/** Storage compares this with the stored job's digest, to tell a changed declaration from a repeat. */
function digestOf(name: unknown, args: Payload, options: CheckedOptions): string {
  if (options.period === undefined && options.cron === undefined) throw notRecurring();
  const refused = REFUSED_OPTIONS.find((option) => options[option]);
  if (refused)
    throw invalid(refused, 'a schedule is known by its id and outlives this process, so it cannot have this');
  return digest(check.text(name, 'the job name'), canonical(args), canonical(JSON.stringify(options)));
}

/** `getEnqueuer` may start the distributor, so it is not called for a call that has no options. */
export function declareSchedule(
  getEnqueuer: () => Enqueuer,
  id: unknown,
  name: unknown,
  args: unknown,
  options: unknown,
): Promise<Receipt> {
  if (!isRecord(options)) throw notRecurring();
  return getEnqueuer().enqueue(name, args, { ...options, id: jobId(id, 'id') }, undefined, (checked, payload) => ({
    declared: digestOf(name, payload, checked),
  }));
}
