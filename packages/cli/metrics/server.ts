// The HTTP routes of `jr-node --metrics-port`: /metrics, /healthz and /readyz.
import type { IncomingMessage } from 'node:http';
import { AggregatorRegistry, prometheusContentType } from 'prom-client';
import { type Address, messageOf } from '../../core/index.ts';
import { serve } from '../serve.ts';
import type { MetricsSource } from './source.ts';

interface Reply {
  status: number;
  type: string;
  body: string;
}

const text = (status: number, body: string): Reply => ({
  status,
  type: 'text/plain; charset=utf-8',
  body: `${body}\n`,
});

async function metrics(source: MetricsSource): Promise<Reply> {
  // Each node reports the gauges of a shared storage, with the same labels, so keep the first copy and do not add them.
  const all = (await source.metrics()).map((metric) => ({ ...metric, aggregator: 'first' }));
  const body = await AggregatorRegistry.aggregate([all]).metrics();
  return { status: 200, type: prometheusContentType, body };
}

async function health(source: MetricsSource, statusWhenNotReady: number): Promise<Reply> {
  const problems = await source.problems();
  const ready = problems.length === 0;
  const body = `${JSON.stringify({ ready, problems })}\n`;
  return { status: ready ? 200 : statusWhenNotReady, type: 'application/json', body };
}

async function answer(source: MetricsSource, { method, url = '' }: IncomingMessage): Promise<Reply> {
  if (method !== 'GET' && method !== 'HEAD') return text(405, 'only GET and HEAD are served');
  switch (url.split('?')[0]) {
    case '/metrics':
      return metrics(source);
    // Restarting a node does not bring Redis back, so an outage shows in this body and not in its status.
    case '/healthz':
      return health(source, 200);
    case '/readyz':
      return health(source, 503);
    default:
      return text(404, 'the paths are /metrics, /healthz and /readyz');
  }
}

export function serveMetrics(source: MetricsSource, address: Address): Promise<string> {
  return serve(
    async (request, response) => {
      const { status, type, body } = await answer(source, request).catch((error) => text(500, messageOf(error)));
      const headers = { 'content-type': type, 'x-content-type-options': 'nosniff', 'cache-control': 'no-store' };
      response.writeHead(status, { ...headers, allow: 'GET, HEAD' }).end(body);
    },
    address,
    '--metrics-port and --metrics-host',
  );
}
