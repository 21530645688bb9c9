// Symmetric (v1) signatures of the Standard Webhooks spec.
import { createHmac } from 'node:crypto';
import { type Check, check, digest, invalid } from '../../core/index.ts';
import type { JobContext } from '../../node/index.ts';
import type { WebhookRequest } from './request.ts';

const SECRET = /^(?:whsec_)?([A-Za-z\d+/]+={0,2})$/;

const signingKey: Check<Buffer> = (value, path) => {
  const base64 = typeof value === 'string' ? SECRET.exec(value.trim())?.[1] : undefined;
  const key = Buffer.from(base64 ?? '', 'base64');
  if (key.length > 0) return key;
  throw invalid(path, 'it must be "whsec_" and base64; `openssl rand -base64 32` makes the second part');
};

export const signingKeys: Check<Buffer[]> = (value, path) => {
  const keys = check.list(signingKey, 10)(value, path);
  if (keys.length === 0) throw invalid(path, 'it is an empty list');
  return keys;
};

export function signatureHeaders(keys: Buffer[], request: WebhookRequest, ctx: JobContext): Record<string, string> {
  // Receivers drop an id that they have seen. So it stays over retries, and changes when a job's id is used again
  // and with each run of a recurring job.
  const since = ctx.scheduledFor ?? ctx.enqueuedAt;
  const id = request.headers['webhook-id'] ?? `msg_${digest(ctx.id, since.toISOString())}`;
  const timestamp = String(Math.floor(Date.now() / 1000));
  const sign = (key: Buffer): string =>
    createHmac('sha256', key)
      .update(`${id}.${timestamp}.`)
      .update(request.body ?? '')
      .digest('base64');
  return {
    'webhook-id': id,
    'webhook-timestamp': timestamp,
    'webhook-signature': keys.map((key) => `v1,${sign(key)}`).join(' '),
  };
}
