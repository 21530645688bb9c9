// The options of `webhookJob`, split into those for delivery and those that it passes on to `job`.
import {
  BadValue,
  type Check,
  check,
  formatDuration,
  HOUR,
  invalid,
  positiveDuration,
  SECOND,
} from '../../core/index.ts';
import type { JobContext, JobOptions } from '../../node/index.ts';
import { type AddressGuard, addressGuard, isPublic } from './address-guard.ts';
import { headers } from './request.ts';
import { webhookBackoff } from './retry.ts';
import { signingKeys } from './signature.ts';
import type { WebhookArgs, WebhookOptions } from './types.ts';

type KeySource = (args: WebhookArgs, ctx: JobContext) => Promise<Buffer[]>;

/** How the jobs of one `webhookJob` are delivered. */
export interface DeliveryPolicy {
  timeout: number;
  maxResponseBytes: number;
  headers: Record<string, string>;
  isSuccess: NonNullable<WebhookOptions['isSuccess']>;
  allows: AddressGuard;
  /** Absent for requests that are not signed. */
  signingKeys?: KeySource;
}

const timeout = check.transform(positiveDuration, (ms) => {
  if (ms > HOUR) throw new BadValue(`${formatDuration(ms)} is over an hour; a number counts seconds`);
  return ms;
});

const fixedSecret = check.transform(signingKeys, (keys): KeySource => {
  return async () => keys;
});
const secretOfEachJob = check.transform(check.callable<(...job: unknown[]) => unknown>(), (secretOf): KeySource => {
  return async (args, ctx) => signingKeys(await secretOf(args, ctx), "secret's result");
});

const checkOptions = check.shape({
  backoff: webhookBackoff,
  timeout,
  headers,
  isSuccess: check.callable<DeliveryPolicy['isSuccess']>(),
  maxResponseBytes: check.integer(0, 2 ** 20),
  secret: check.choose((value) => (typeof value === 'function' ? secretOfEachJob : fixedSecret)),
  allowPrivate: addressGuard,
  // `job` checks the rest.
  maxAttempts: check.anything,
  rateLimit: check.anything,
  concurrency: check.anything,
  hooks: check.anything,
  onFailure: check.anything,
  defaults: check.anything,
} satisfies Record<keyof WebhookOptions, Check<unknown>>);

export function readOptions(options: WebhookOptions): { policy: DeliveryPolicy; jobOptions: JobOptions<WebhookArgs> } {
  const checked = checkOptions(options);
  // `secret: process.env.X` with X unset must not quietly send unsigned requests.
  if (Object.hasOwn(options, 'secret') && !checked.secret) {
    throw invalid('secret', 'it is undefined; leave the option out to send unsigned requests');
  }
  const { maxAttempts = 10, rateLimit, concurrency, hooks, onFailure, defaults } = options;
  const backoff = checked.backoff ?? webhookBackoff({}, 'backoff');
  return {
    jobOptions: { maxAttempts, backoff, rateLimit, concurrency, hooks, onFailure, defaults },
    policy: {
      timeout: checked.timeout ?? 30 * SECOND,
      maxResponseBytes: checked.maxResponseBytes ?? 8192,
      headers: checked.headers ?? {},
      isSuccess: checked.isSuccess ?? (({ status }) => status >= 200 && status < 300),
      allows: checked.allowPrivate ?? isPublic,
      signingKeys: checked.secret,
    },
  };
}
