import type { BulkAction, State } from '../../views.ts';

/** Each state, in the order of a job's life: the text for an empty list, and its actions with the likeliest first. */
export const STATES: Record<State, { empty: string; actions: BulkAction[] }> = {
  scheduled: {
    empty: 'Jobs with a later start, sleeping jobs and recurring jobs wait here.',
    actions: ['runNow', 'cancel', 'destroy'],
  },
  waiting: {
    empty: 'Jobs wait here for their prerequisites, their children or a message.',
    actions: ['cancel', 'destroy'],
  },
  ready: { empty: 'There is no backlog. Jobs wait here until a node has room.', actions: ['cancel', 'destroy'] },
  running: { empty: 'No node is working on a job just now.', actions: ['cancel', 'destroy'] },
  retrying: {
    empty: 'After an error, a job waits here for its next attempt.',
    actions: ['runNow', 'cancel', 'destroy'],
  },
  paused: { empty: 'Jobs that need a person’s decision wait here.', actions: ['resume', 'cancel', 'destroy'] },
  completed: {
    empty: 'Completed jobs are removed at once unless removeDoneJobs keeps them.',
    actions: ['retry', 'destroy'],
  },
  failed: { empty: 'Jobs that use up their attempts are kept here.', actions: ['retry', 'destroy'] },
  cancelled: {
    empty: 'Cancelled jobs are removed at once unless removeCancelledJobs keeps them.',
    actions: ['retry', 'destroy'],
  },
};

export const STATE_NAMES = Object.keys(STATES) as State[];

export const ACTIONS: Record<BulkAction, { label: string; done: string; warning?: string }> = {
  retry: { label: 'Retry', done: 'Retried' },
  runNow: { label: 'Run now', done: 'Made ready' },
  resume: { label: 'Resume', done: 'Resumed' },
  cancel: {
    label: 'Cancel',
    done: 'Cancelled',
    warning: 'A running job is told to stop, and a recurring job ends for good.',
  },
  destroy: { label: 'Delete', done: 'Deleted', warning: 'This cannot be undone.' },
};

/** The actions that apply to a job in at least one of these states. */
export function actionsFor(states: State[]): BulkAction[] {
  return (Object.keys(ACTIONS) as BulkAction[]).filter((action) =>
    states.some((state) => STATES[state].actions.includes(action)),
  );
}
