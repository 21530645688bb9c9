// The JSON API that the page calls. Ids and names go in the query and not the path: an id may be `..` or hold a slash.
import { type Context, Hono } from 'hono';
import { type Check, check, invalid, JOB_STATES, show } from '../core/index.ts';
import { type Env, refuse } from './guards.ts';
import { historyView, recentRuns } from './history.ts';
import type { Config } from './options.ts';
import { Presenter } from './presenter.ts';
import { changeJobs, listJobs } from './search.ts';
import { triageView } from './triage.ts';
import type { FlowView, JobsView, NamesView, ScheduleRow, StatusView } from './views.ts';

const PAGE_SIZE = 50;
const MAX_FLOW = 300;

const { text } = check;
const anyText = check.satisfying<string>('text', (value) => value !== '');
const FILTER = { state: check.oneOf(...JOB_STATES), name: text, queue: text, node: text, tag: text, search: text };
const filterQuery = check.shape({ ...FILTER, cursor: anyText });
const idQuery = check.shape({ id: anyText }, 'id');
const nameQuery = check.shape({ name: text }, 'name');
const historyQuery = check.shape({ range: check.oneOf('hour', 'day', 'week'), name: text });
const jobAction = check.oneOf('retry', 'runNow', 'cancel', 'resume', 'destroy');
const queueAction = check.oneOf('pause', 'resume');

/** An unknown parameter is an error: a misspelt filter must not widen a bulk delete. */
function query<T>(c: Context, shape: Check<T>): T {
  return shape(Object.fromEntries(new URL(c.req.url).searchParams), 'query');
}

/**
 * The input for a resumed job, which comes as base64 JSON in a header. The host app's body parser may have consumed a
 * body, and access logs would record a query.
 */
function resumeInput(c: Context): unknown {
  const header = c.req.header('x-resume-input');
  try {
    return header === undefined ? undefined : JSON.parse(Buffer.from(header, 'base64').toString());
  } catch {
    throw invalid('input', 'it is not JSON');
  }
}

function readRoutes({ monitor }: Config, presenter: Presenter): Hono<Env> {
  const app = new Hono<Env>();
  app.get('/status', async (c) => {
    const [counts, nodes, queues, oldestReady, recent] = await Promise.all([
      monitor.counts(),
      monitor.nodes(),
      monitor.queues(),
      monitor.oldestReady(),
      recentRuns(monitor),
    ]);
    return c.json({ counts, nodes, queues, oldestReady, recent } satisfies StatusView);
  });
  app.get('/names', async (c) => c.json(Object.entries(await monitor.counts({ by: 'name' })) satisfies NamesView));
  app.get('/trouble', async (c) => c.json(await triageView(monitor, presenter)));
  app.get('/history', async (c) => {
    const { range = 'hour', name } = query(c, historyQuery);
    return c.json(await historyView(monitor, range, name));
  });
  app.get('/jobs', async (c) => {
    const page = await listJobs(monitor, presenter, { ...query(c, filterQuery), limit: PAGE_SIZE });
    return c.json({ ...page, jobs: page.jobs.map((job) => presenter.row(job)) } satisfies JobsView);
  });
  app.get('/job', async (c) => {
    const { id } = query(c, idQuery);
    const job = await monitor.load(id);
    return job ? c.json(presenter.detail(job)) : refuse(c, 404, `No job has the id ${show(id)}.`);
  });
  app.get('/flow', async (c) => {
    const { id } = query(c, idQuery);
    // A missing flow is not an error: by default its jobs are removed as they complete, perhaps while someone watches.
    const flow = (await monitor.flow(id, { limit: MAX_FLOW })) ?? { id, jobs: [], truncated: false };
    const jobs = flow.jobs.map((job) => ({ ...presenter.row(job), needs: job.needs.slice(0, MAX_FLOW) }));
    return c.json({ ...flow, jobs } satisfies FlowView);
  });
  app.get('/schedules', async (c) => {
    const schedules = await monitor.schedules();
    return c.json(
      schedules.map((job): ScheduleRow => ({ ...presenter.row(job), paused: job.paused, nextRunAt: job.nextRunAt })),
    );
  });
  return app;
}

function actionRoutes({ monitor, readOnly }: Config, presenter: Presenter): Hono<Env> {
  const app = new Hono<Env>();
  app.use(async (c, next) => {
    if (c.req.method === 'POST') return readOnly ? refuse(c, 403, 'This dashboard is read-only.') : next();
    c.header('Allow', 'POST');
    return refuse(c, 405, 'An action must be a POST.');
  });
  app.post('/job/:action', async (c) => {
    const action = jobAction(c.req.param('action'), 'action');
    const { id } = query(c, idQuery);
    const changed = await (action === 'resume' ? monitor.resume(id, resumeInput(c)) : monitor[action](id));
    return c.json({ changed });
  });
  app.post('/jobs/:action', async (c) => {
    const action = jobAction(c.req.param('action'), 'action');
    const filter = query(c, filterQuery);
    if (!Object.keys(FILTER).some((name) => name in filter)) throw invalid('query', 'a bulk action needs a filter');
    return c.json(await changeJobs(monitor, presenter, action, filter));
  });
  app.post('/queue/:action', async (c) => {
    const action = queueAction(c.req.param('action'), 'action');
    const { name } = query(c, nameQuery);
    const changed = await (action === 'pause' ? monitor.pauseQueue(name) : monitor.resumeQueue(name));
    return c.json({ changed });
  });
  return app;
}

export function apiRoutes(config: Config): Hono<Env> {
  const presenter = new Presenter(config.redact);
  const app = new Hono<Env>();
  app.use(async (c, next) => {
    await next();
    // The page works out "3m ago" from this clock, since a phone's own may be minutes out.
    c.header('X-Server-Time', String(Date.now()));
  });
  app.route('/', readRoutes(config, presenter));
  app.route('/actions', actionRoutes(config, presenter));
  return app;
}
