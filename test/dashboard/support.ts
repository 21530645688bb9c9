import { once } from 'node:events';
import { createServer, request, type RequestListener } from 'node:http';
import type { AddressInfo } from 'node:net';
import type { Settings } from 'job-reactor';
import { createDashboard, type DashboardOptions } from 'job-reactor/dashboard';
import { startApp as startMonitored } from '../monitor/support.ts';
import { onCleanup } from '../support/index.ts';

export { runs } from '../monitor/support.ts';

/** Serves a handler on loopback, and returns its origin. */
export async function serve(handler: RequestListener): Promise<string> {
  const server = createServer(handler).listen(0, '127.0.0.1');
  await once(server, 'listening');
  onCleanup(() => server.close().closeAllConnections());
  return `http://127.0.0.1:${(server.address() as AddressInfo).port}`;
}

/** Unlike `fetch`, this sends whatever Host and Origin it is given. It always connects to the address in `url`. */
export async function send(url: string, { method = 'GET', headers = {}, body = '' } = {}) {
  const [response] = await once(request(url, { method, headers, agent: false }).end(body), 'response');
  const text = Buffer.concat(await response.toArray()).toString();
  const json = response.headers['content-type']?.includes('json') && text ? JSON.parse(text) : undefined;
  return { status: response.statusCode as number, headers: response.headers, text, json };
}

/** The monitor's test app, and a way to serve dashboards over it. */
export async function startApp(settings: Settings = {}, node: Settings | false = {}) {
  const app = await startMonitored(settings, node);
  return {
    ...app,
    async dashboard(options: Partial<DashboardOptions> = {}) {
      const url = await serve(createDashboard({ monitor: app.monitor, ...options }));
      const address = (path: string, query = {}) => `${url}/api/${path}?${new URLSearchParams(query).toString()}`;
      return {
        url,
        address,
        get: (path: string, query = {}) => send(address(path, query)),
        post: (path: string, query = {}, headers = {}) =>
          send(address(`actions/${path}`, query), { method: 'POST', headers }),
      };
    },
  };
}
