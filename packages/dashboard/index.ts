// The `job-reactor/dashboard` entry: one page (page.ts, built from ui/) and its API (api.ts), behind guards.ts.
import type { IncomingMessage, ServerResponse } from 'node:http';
import { getRequestListener } from '@hono/node-server';
import { Hono } from 'hono';
import { hasCode, messageOf } from '../core/index.ts';
import { apiRoutes } from './api.ts';
import { checkAuth, checkHost, checkOrigin, type Env, refuse } from './guards.ts';
import { locate, locateInNode } from './mount.ts';
import { checkOptions, type Config, type DashboardOptions } from './options.ts';
import { pageRoutes, securityHeaders } from './page.ts';

export type { DashboardOptions } from './options.ts';

/** A Node request handler. It reads no request body, so it may come before or after a body parser. */
export interface Dashboard {
  /** `next`, where there is one, gets the requests outside `basePath`. */
  (req: IncomingMessage, res: ServerResponse, next?: () => void): void;
  /** The same for Hono and other servers that speak `Request` and `Response`. */
  fetch: (request: Request) => Promise<Response>;
}

function createApp(config: Config): Hono<Env> {
  const app = new Hono<Env>({ getPath: (_, options) => options!.env!.path });
  app.use(securityHeaders, (c, next) => {
    c.header('Cache-Control', 'no-store');
    return next();
  });
  app.use(checkHost(config));
  app.use('/api/*', checkOrigin(config));
  if (config.auth) app.use(checkAuth(config.auth));
  app.route('/api', apiRoutes(config));
  app.route('/', pageRoutes(config.readOnly ?? false));
  app.notFound((c) => refuse(c, 404, 'Nothing is here. If the dashboard is mounted under a path, set basePath to it.'));
  app.onError((error, c) => {
    if (hasCode(error, 'INVALID_OPTION', 'INVALID_VALUE', 'PAYLOAD_TOO_LARGE')) return refuse(c, 400, error.message);
    const unavailable = hasCode(error, 'STORAGE_UNAVAILABLE', 'NODE_UNAVAILABLE', 'STOPPED');
    return refuse(c, unavailable ? 503 : 500, messageOf(error));
  });
  return app;
}

/** The web dashboard, to serve alone or under a path of your own app. Throws at once on a bad option. */
export function createDashboard(options: DashboardOptions): Dashboard {
  const config = checkOptions(options);
  const { basePath = '' } = config;
  const app = createApp(config);

  const listener = getRequestListener(
    (request, { incoming }) => {
      const req = incoming as IncomingMessage;
      // A request outside `basePath` keeps a path that no route has, and so gets the 404.
      return app.fetch(request, { path: '/outside', prefix: '', ...locateInNode(req, basePath), req });
    },
    // By default, @hono/node-server replaces the global Request and Response, which belong to the app.
    { overrideGlobalObjects: false },
  );

  function handle(req: IncomingMessage, res: ServerResponse, next?: () => void): void {
    if (typeof next === 'function' && !locateInNode(req, basePath)) next();
    else void listener(req, res);
  }

  async function fetch(request: Request): Promise<Response> {
    const { pathname } = new URL(request.url);
    // Hono's `mount` has cut the base path off already.
    return app.fetch(request, locate(pathname, basePath) ?? { path: pathname, prefix: `${basePath}/` });
  }

  return Object.assign(handle, { fetch });
}
