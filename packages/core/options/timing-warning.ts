// Spots a `cron` or `tz` that is valid but may not mean what its writer thinks, for whoever takes the options to log.
import { show } from '../check/messages.ts';
import { CRON_FIELDS, isAwsPattern, WEEKDAY_NUMBER } from '../job/cron-pattern.ts';
import { nextCronTime } from '../job/recurrence.ts';
import type { CheckedOptions, EnqueueOptions } from './enqueue-options.ts';

const RUNS_SHOWN = 3;
/** Abbreviations that mean the same everywhere. */
const PLAIN_ZONES = /^(UTC|UCT|GMT|[CEMW]ET)$/i;

function dialectDoubt(fields: string[], cron: string): string | undefined {
  if (isAwsPattern(fields)) return `is read as AWS reads it, as ${show(cron)}`;
  if (fields.length !== 6 || fields[3] !== '?') return undefined;
  const weekdays: string[] = fields[5]!.match(WEEKDAY_NUMBER) ?? [];
  if (weekdays.length === 0 || weekdays.includes('0')) return undefined;
  return 'counts Monday as 1, where Quartz counts it as 2; write weekdays by name, like MON-FRI';
}

/** A step of 90 minutes gives minute 0 alone, and one of 45 gives gaps of 45 and 15. */
function stepDoubt(cron: string): string | undefined {
  for (const [index, text] of cron.split(' ').toReversed().entries()) {
    const { unit, size } = CRON_FIELDS.at(-1 - index)!;
    const step = Number(/^(?:\*|\d+)\/(\d+)$/.exec(text)?.[1]);
    if (step > size / 2 && step !== size) {
      return `does not run every ${step} ${unit}s, since a step starts over at the end of its field; use period`;
    }
  }
  return undefined;
}

function zoneDoubt(tz: string): string | undefined {
  if (/^Etc\/GMT[+-][1-9]/i.test(tz)) return `is ${tz.includes('+') ? 'behind' : 'ahead of'} UTC, despite its sign`;
  if (!/^[a-z]{3}$/i.test(tz) || PLAIN_ZONES.test(tz)) return undefined;
  const { timeZone } = new Intl.DateTimeFormat('en', { timeZone: tz }).resolvedOptions();
  return `is an abbreviation, and is read as ${timeZone}; use a name like "Europe/London"`;
}

function describeRuns(name: string, { cron, tz, runAt }: CheckedOptions, now: number): string {
  if (cron === undefined) return runAt === undefined ? '' : ` It runs at ${describeTime(runAt)}.`;
  const runs = [nextCronTime({ name, cron, tz }, Math.max(now, (runAt ?? 0) - 1))];
  while (runs.length < RUNS_SHOWN) runs.push(nextCronTime({ name, cron, tz }, runs.at(-1)!));
  return ` The next runs are ${runs.map(describeTime).join(', ')}.`;
}

function describeTime(at: number): string {
  const date = new Date(at);
  return `${date.toUTCString().slice(0, 3)} ${date.toISOString().replace('.000', '')}`;
}

/** `checked` is what `given` was read as. The warning ends with the times at which the job `name` will run. */
export function timingWarning(
  name: string,
  given: EnqueueOptions,
  checked: CheckedOptions,
  now: number,
): string | undefined {
  const { cron, tz } = checked;
  const aboutCron = cron && (dialectDoubt(given.cron!.trim().split(/\s+/), cron) ?? stepDoubt(cron));
  const aboutZone = tz && zoneDoubt(tz);
  const doubts = [aboutCron && `cron: ${show(given.cron)} ${aboutCron}.`, aboutZone && `tz: ${show(tz)} ${aboutZone}.`];
  const text = doubts.filter(Boolean).join(' ');
  return text ? text + describeRuns(name, checked, now) : undefined;
}
