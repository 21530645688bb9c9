// `ctx.enqueue`. A running job's enqueue goes through middleware like any other, but its node stores it.
import {
  buildJob,
  type Clock,
  type Config,
  encodeArgs,
  type Events,
  type NewJob,
  type Payload,
  type Receipt,
} from '../../core/index.ts';
import { checkChildOptions, refuseIfBatch } from '../../node/index.ts';
import type { JobReactorEvents } from '../events.ts';
import { checkMeta, type EnqueueMiddleware, throughMiddleware, toEnqueuedJob } from './middleware.ts';

interface Services {
  clock: Clock;
  events: Events<JobReactorEvents>;
  middleware: EnqueueMiddleware[];
}

type Enqueue = (
  name: string,
  args: unknown,
  options: unknown,
  config: Config,
  store: (job: NewJob) => Promise<Receipt>,
) => Promise<Receipt>;

/** Returns the function that a node calls for each `ctx.enqueue`. */
export function enqueueFromJob({ clock, events, middleware }: Services): Enqueue {
  return async (name, args, options, config, store) => {
    const submit = async (payload: Payload, given: unknown, meta?: Record<string, string>): Promise<Receipt> => {
      const job = buildJob(name, payload, checkChildOptions(given), meta ? { meta } : {}, config, clock.now());
      if (job.spec.defer) refuseIfBatch(name);
      const receipt = await store(job);
      events.emit('job:enqueued', { ...receipt, name, queue: job.spec.queue });
      return receipt;
    };
    const payload = encodeArgs(args, config);
    if (middleware.length === 0) return submit(payload, options);
    const job = toEnqueuedJob(name, payload, options);
    return throughMiddleware(middleware, job, () =>
      submit(encodeArgs(job.args, config), job.options, checkMeta(job.meta)),
    );
  };
}
