// The flags that select jobs, which `jr list` and the bulk actions share.
import type { Command } from 'commander';
import { check, JOB_STATES } from '../../core/index.ts';
import type { JobFilter } from '../../monitor/index.ts';
import { flag, listFlag, warnOfCommas, wordFlag } from '../flags.ts';
import { quote } from '../output/format.ts';

const FIELDS = ['state', 'name', 'queue', 'node', 'tag', 'search'] as const;

export const jobState = check.word(JOB_STATES, { canceled: 'cancelled' });

/** An empty value is refused: `--name "$UNSET"` must not mean every job. */
export function addFilterFlags(command: Command): Command {
  return command
    .addOption(wordFlag('--state <state>', JOB_STATES.join(', '), jobState))
    .addOption(warnOfCommas(flag('--name <name>', 'jobs with this name', check.text)))
    .addOption(warnOfCommas(flag('--queue <queue>', 'jobs in this queue', check.text)))
    .addOption(warnOfCommas(flag('--node <node>', 'jobs that this node accepted or ran, or that name it', check.text)))
    .addOption(warnOfCommas(listFlag('--tag <tag>', 'jobs with this tag; if repeated, with all of them', check.text)))
    .addOption(flag('--search <text>', 'jobs with this text in their id, name, tags, args or error', check.text));
}

export function filterOf(flags: JobFilter): JobFilter {
  return Object.fromEntries(FIELDS.filter((field) => flags[field] !== undefined).map((field) => [field, flags[field]]));
}

/** `failed jobs with name "mail" and tag "order:17"`. */
export function describeFilter({ state, ...rest }: JobFilter): string {
  const parts = Object.entries(rest).flatMap(([field, values]) =>
    [values].flat().map((value) => `${field === 'search' ? 'the text' : field} ${quote(value)}`),
  );
  return `${state ? `${state} ` : ''}jobs${parts.length > 0 ? ` with ${parts.join(' and ')}` : ''}`;
}
