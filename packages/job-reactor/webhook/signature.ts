// Symmetric (v1) signatures of the Standard Webhooks spec.
import { createHmac } from 'node:crypto';
import { BadValue, check, digest } from '../../core/index.ts';
import type { JobContext } from '../../node/index.ts';
import type { WebhookRequest } from './request.ts';

const SECRET = /^(?:whsec_)?([A-Za-z\d+/]+={0,2})$/;

const signingKey = check.custom((value) => {
  const base64 = typeof value === 'string' ? SECRET.exec(value.trim())?.[1] : undefined;
  const key = Buffer.from(base64 ?? '', 'base64');
  if (key.length > 0) return key;
  throw new BadValue('it must be "whsec_" and base64; `openssl rand -base64 32` makes the second part');
});

export const signingKeys = check.transform(check.list(signingKey, 10), (keys) => {
  if (keys.length === 0) throw new BadValue('it is an empty list');
  return keys;
});

/** The least that the spec allows. */
const MIN_KEY_BYTES = 24;

/** A short key still signs, since its receiver may have chosen it. */
export function shortKeyWarning(keys: Buffer[]): string | undefined {
  const bytes = Math.min(...keys.map(({ length }) => length));
  if (bytes >= MIN_KEY_BYTES) return undefined;
  const problem = `a signing secret is too short, so signatures can be forged: it has ${bytes} of at least ${MIN_KEY_BYTES} bytes`;
  return `${problem}; \`openssl rand -base64 32\` makes a good one`;
}

export function signatureHeaders(keys: Buffer[], request: WebhookRequest, ctx: JobContext): Record<string, string> {
  // Receivers drop a message whose id they have seen. So the id stays the same over retries, but changes with each run
  // of a recurring job, and when a job's id is used again.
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
