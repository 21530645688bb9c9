// What the action buttons do: confirm if need be, call the API, show a toast, and refresh the page's data.
import type { BulkAction, BulkProgress } from '../../views.ts';
import { askForInput, confirmAction, showProgress } from '../components/dialogs.tsx';
import { toast } from '../components/toasts.tsx';
import { act, type Query, type Row } from './api.ts';
import { number, plural } from './format.ts';
import { refresh } from './poll.ts';
import { ACTIONS, STATES } from './states.ts';

/** Shows the message that `work` returns, or its error. Resolves with whether it succeeded. */
async function withToast(work: () => Promise<string>): Promise<boolean> {
  try {
    toast(await work());
    return true;
  } catch (error) {
    toast((error as Error).message, 'error');
    return false;
  } finally {
    refresh();
  }
}

export async function changeJob(action: BulkAction, { id, name, flow, attempt }: Row): Promise<boolean> {
  const { label, done, warning } = ACTIONS[action];
  if (warning && !(await confirmAction(`${label} job`, `${name} (${id})`, warning))) return false;
  const input = action === 'resume' ? await askForInput(`${name} (${id})`) : '';
  if (input === undefined) return false;
  return withToast(async () => {
    const { changed } = await act(`job/${action}`, { id }, input ? { 'X-Resume-Input': input } : {});
    if (!changed && action === 'retry' && flow && attempt === 0)
      throw new Error(`Nothing changed: ${name} ended before its prerequisites let it start. Enqueue the flow again.`);
    if (!changed) throw new Error(`Nothing changed: ${name} has moved on since it was shown.`);
    return `${done}: ${name}`;
  });
}

/** Calls `chunk` until it returns no cursor, under a progress dialog whose Stop button ends it between calls. */
function inChunks(action: BulkAction, chunk: (cursor?: string) => Promise<BulkProgress>): Promise<boolean> {
  const { label, done } = ACTIONS[action];
  const progress = showProgress(label);
  let scanned = 0;
  let changed = 0;
  return withToast(async () => {
    let cursor: string | undefined;
    try {
      do {
        const part = await chunk(cursor);
        scanned += part.scanned;
        changed += part.changed;
        cursor = part.cursor;
        progress.update(`${number(changed)} changed, of ${number(scanned)} looked at`);
      } while (cursor && !progress.stopped);
    } catch (cause) {
      throw new Error(`Stopped after ${plural(changed, 'job')}. ${(cause as Error).message}`, { cause });
    } finally {
      progress.close();
    }
    return `${done}: ${plural(changed, 'job')}${cursor ? ', then stopped' : ''}`;
  });
}

export async function changeSelected(action: BulkAction, selected: Row[]): Promise<boolean> {
  const { label, warning } = ACTIONS[action];
  const jobs = selected.filter(({ state }) => STATES[state].actions.includes(action));
  if (warning && !(await confirmAction(`${label} jobs`, plural(jobs.length, 'selected job'), warning))) return false;
  return inChunks(action, async () => {
    const batch = jobs.splice(0, 5);
    const answers = await Promise.all(batch.map(({ id }) => act(`job/${action}`, { id })));
    return { scanned: batch.length, changed: answers.filter((each) => each.changed).length, cursor: jobs[0]?.id };
  });
}

export async function changeMatching(action: BulkAction, filter: Query): Promise<boolean> {
  const { label, warning = '' } = ACTIONS[action];
  const { state, ...rest } = filter;
  const terms = Object.entries(rest).flatMap(([key, value]) => (value ? [`${key} “${value}”`] : []));
  const subject = `All ${state ? `${state} ` : ''}jobs${terms.length > 0 ? ` with ${terms.join(' and ')}` : ''}`;
  const retryNote = action === 'retry' && !state ? 'Completed and cancelled jobs are left as they are.' : '';
  const note = `This includes jobs that are not on this page. ${warning}${retryNote}`;
  if (!(await confirmAction(`${label} jobs`, subject, note, warning !== ''))) return false;
  return inChunks(action, (cursor) => act<BulkProgress>(`jobs/${action}`, { ...filter, cursor }));
}

export async function changeQueue(name: string, pause: boolean): Promise<void> {
  const note = 'Its running jobs finish. No others start, on any node, until you resume it.';
  if (pause && !(await confirmAction('Pause queue', name, note, false))) return;
  await withToast(async () => {
    await act(`queue/${pause ? 'pause' : 'resume'}`, { name });
    return `${pause ? 'Paused' : 'Resumed'}: queue ${name}`;
  });
}
