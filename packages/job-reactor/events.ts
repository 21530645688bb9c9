// The events that `JR.on` can listen for.
import { check, invalid, nearest, type Receipt, show } from '../core/index.ts';
import type { DistributorEvents } from '../distributor/index.ts';
import type { NodeEvents } from '../node/index.ts';

/** Job events are heard in the process of the node that runs the job; `job:enqueued`, in the one that enqueues it. */
export interface JobReactorEvents extends NodeEvents, DistributorEvents {
  'job:enqueued': Receipt & { name: string; queue: string };
}

/** Written as an object, so that the compiler refuses a list with an event missing. */
const EVENT_NAMES = Object.keys({
  'job:enqueued': true,
  'job:started': true,
  'job:progress': true,
  'job:measured': true,
  'job:completed': true,
  'job:retrying': true,
  'job:waiting': true,
  'job:paused': true,
  'job:failed': true,
  'job:cancelled': true,
  'node:started': true,
  'node:stopped': true,
  'node:connected': true,
  'node:disconnected': true,
} satisfies Record<keyof JobReactorEvents, true>);

export function checkEventName(event: string): void {
  if (EVENT_NAMES.includes(event)) return;
  const withPrefix = EVENT_NAMES.find((name) => name.endsWith(`:${event}`));
  const guess = withPrefix ?? nearest(check.text(event, 'event'), EVENT_NAMES);
  const hint = guess ? `did you mean "${guess}"?` : `the events are ${EVENT_NAMES.join(', ')}`;
  throw invalid('event', `${show(event)} is not an event; ${hint}`);
}
