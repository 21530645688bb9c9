import { once } from 'node:events';
import { FatalError, job, JobReactor, PauseJob, type Settings } from 'job-reactor';
import { type ListOptions, Monitor } from 'job-reactor/monitor';
import { describe } from 'vitest';
import { eachStorage, freePort, onCleanup, type TestStorage, until } from '../support/index.ts';

/** How often `fails` and `stumbles` have run, by job id. */
export const runs = new Map<string, number>();
const count = (id: string) => runs.set(id, (runs.get(id) ?? 0) + 1).get(id);

job('works', () => 'done');
job('fails', (args, ctx) => {
  if (count(ctx.id) === 1 || !args.once) throw new FatalError(args.message ?? 'it broke');
});
job('stumbles', { backoff: '1h' }, (_, ctx) => {
  throw Object.assign(new RangeError(`stumble ${count(ctx.id)}`), { code: 'E_TRIP' });
});
job('hangs', (_, ctx) => once(ctx.signal, 'abort'));
job('asks', (_, ctx) => {
  if (!ctx.input) throw new PauseJob('who?');
  return ctx.input;
});

export const NO_JOBS = {
  scheduled: 0,
  waiting: 0,
  ready: 0,
  running: 0,
  retrying: 0,
  paused: 0,
  completed: 0,
  failed: 0,
  cancelled: 0,
};

/** An app that keeps its finished jobs, with one node unless `node` is false. */
export async function startApp(settings: Settings = {}, node: Settings | false = {}, connect = false) {
  const keep = { removeDoneJobs: false, removeCancelledJobs: false };
  const jr = new JobReactor({ port: await freePort(), logLevel: 'silent', shutdownTimeout: 0.1, ...keep, ...settings });
  onCleanup(() => jr.stop());
  await jr.startDistributor();
  const monitor = connect ? await Monitor.connect(settings.storage!, { namespace: settings.namespace }) : jr.monitor();
  onCleanup(() => monitor.close());

  async function startNode(name: string, more: Settings = {}) {
    const started = await jr.startNode({ name, ...more });
    await until(() => jr.nodes().some((each) => each.name === started.name));
    return started;
  }
  const worker = node ? await startNode('worker_1', node) : undefined;

  const stateOf = async (id: string) => (await monitor.load(id))?.state;
  const reaches = (id: string, state: string | undefined) => until(async () => (await stateOf(id)) === state);
  return {
    jr,
    monitor,
    worker: worker!,
    startNode,
    stateOf,
    reaches,
    /** Enqueues a job, and waits until it is in that state. */
    async add(state: string, name: string, args: any = {}, options = {}) {
      const { id } = await jr.enqueue(name, args, options);
      await reaches(id, state);
      return id;
    },
    async addMany(length: number, name: string, options = {}, args: (index: number) => unknown = () => ({})) {
      const jobs = Array.from({ length }, (_, index) => ({ name, args: args(index), options }));
      return (await jr.enqueueMany(jobs)).map(({ id }) => id);
    },
    /** The ids on every page of a list. */
    async listed(options: ListOptions = {}) {
      const ids: string[] = [];
      let cursor = options.cursor;
      do {
        const page = await monitor.list({ ...options, cursor });
        ids.push(...page.jobs.map(({ id }) => id));
        cursor = page.cursor;
      } while (cursor);
      return ids;
    },
  };
}

type Start = (node?: Settings | false, settings?: Settings) => ReturnType<typeof startApp>;

/** Declares the same tests for each way to the jobs. The one that connects to Redis finds them in three shards. */
export function eachMonitor(declare: (start: Start, storage: TestStorage) => void): void {
  eachStorage((storage) => {
    describe.each(storage.kind === 'redis' ? ['JR.monitor', 'Monitor.connect'] : ['JR.monitor'])('%s', (way) => {
      const connect = way === 'Monitor.connect';
      const start: Start = (node, settings) =>
        startApp({ ...storage.settings, ...(connect && { shards: 3 }), ...settings }, node, connect);
      declare(start, storage);
    });
  });
}
