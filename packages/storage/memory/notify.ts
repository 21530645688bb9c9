// Notices for the distributors that await a job, which are its watchers.
import type { JobCopy, Ending, Payload, Watcher } from '../../core/index.ts';
import type { Db } from './db.ts';
import type { Job } from './job.ts';

export function watchersOf({ id, spec, status }: JobCopy | Job): Watcher[] {
  const { replyTo: to, ticket = id, wantsArgs: args, wantsProgress: progress, watchers = [] } = spec;
  const own = to === undefined ? watchers : [{ to, ticket, args, progress }, ...watchers];
  const unwatched = status?.unwatched;
  return [...(unwatched ? own.filter((each) => !unwatched.includes(each.to)) : own), ...(status?.watchers ?? [])];
}

export function addWatcher(db: Db, job: Job, watcher: Watcher): void {
  job.status.watchers ??= [];
  job.status.watchers.push(watcher);
  db.changed(job);
}

/** `again` says that the job recurs, so more notices will follow. */
export function notify(db: Db, job: Job, { to, ticket, args }: Watcher, ending: Ending, again?: boolean): void {
  const { state, result: value, error, graceful } = ending;
  const finalArgs = args ? (ending.args ?? job.args) : undefined;
  db.mail.post({ stamp: db.stamp(), to, ticket, id: job.id, state, value, error, args: finalArgs, graceful, again });
}

export function notifyProgress(db: Db, job: Job, value: Payload): void {
  for (const { to, ticket, progress } of watchersOf(job)) {
    if (progress) db.mail.post({ stamp: db.stamp(), to, ticket, id: job.id, state: 'running', value });
  }
}
