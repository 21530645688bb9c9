import { type Check, check, formatDuration, HOUR, invalid, positiveDuration, SECOND } from '../../core/index.ts';
import type { JobContext, JobOptions } from '../../node/index.ts';
import { type AddressGuard, addressGuard } from './address-guard.ts';
import { headers } from './request.ts';
import { webhookBackoff } from './retry.ts';
import { signingKeys } from './signature.ts';
import type { WebhookArgs, WebhookOptions } from './types.ts';

/** How one definition delivers. */
export interface DeliveryPolicy {
  timeout: number;
  maxResponseBytes: number;
  headers: Record<string, string>;
  isSuccess: NonNullable<WebhookOptions['isSuccess']>;
  allows: AddressGuard;
  keys?(args: WebhookArgs, ctx: JobContext): Promise<Buffer[]>;
}

const timeout: Check<number> = (value, path) => {
  const ms = positiveDuration(value, path);
  if (ms > HOUR) throw invalid(path, `${formatDuration(ms)} is over an hour; a number counts seconds`);
  return ms;
};

const secret: Check<NonNullable<DeliveryPolicy['keys']>> = (value, path) => {
  if (typeof value === 'function') return async (args, ctx) => signingKeys(await value(args, ctx), `${path}'s result`);
  const keys = signingKeys(value, path);
  return async () => keys;
};

const checkedByJob = (value: unknown): unknown => value;

const fields = check.shape({
  backoff: webhookBackoff,
  timeout,
  headers,
  isSuccess: check.callable<DeliveryPolicy['isSuccess']>(),
  maxResponseBytes: check.integer(0, 2 ** 20),
  secret,
  allowPrivate: addressGuard,
  maxAttempts: checkedByJob,
  rateLimit: checkedByJob,
  concurrency: checkedByJob,
  hooks: checkedByJob,
  onFailure: checkedByJob,
  defaults: checkedByJob,
} satisfies Record<keyof WebhookOptions, Check<unknown>>);

export function readOptions(options: WebhookOptions): { policy: DeliveryPolicy; jobOptions: JobOptions<WebhookArgs> } {
  const given = fields(options, '');
  // `secret: process.env.X` with X unset must not quietly send unsigned requests.
  if (Object.hasOwn(options, 'secret') && !given.secret) {
    throw invalid('secret', 'it is undefined; leave the option out to send unsigned requests');
  }
  const { maxAttempts = 10, rateLimit, concurrency, hooks, onFailure, defaults } = options;
  const backoff = given.backoff ?? webhookBackoff({}, 'backoff');
  return {
    jobOptions: { maxAttempts, backoff, rateLimit, concurrency, hooks, onFailure, defaults },
    policy: {
      timeout: given.timeout ?? 30 * SECOND,
      maxResponseBytes: given.maxResponseBytes ?? 8192,
      headers: given.headers ?? {},
      isSuccess: given.isSuccess ?? (({ status }) => status >= 200 && status < 300),
      allows: given.allowPrivate ?? addressGuard(false, 'allowPrivate'),
      keys: given.secret,
    },
  };
}
