// The `job-reactor/webhook` entry.
import { FatalError, JobReactorError, SECOND, withRequestedOutcome } from '../core/index.ts';
import type { JobContext } from '../node/index.ts';
import { job, type JobDefinition } from './define/job.ts';
import { type DeliveryPolicy, readOptions } from './webhook/options.ts';
import { argsSchema, buildRequest } from './webhook/request.ts';
import { retryAfter } from './webhook/retry.ts';
import { send } from './webhook/send.ts';
import { shortKeyWarning, signatureHeaders } from './webhook/signature.ts';
import type { WebhookArgs, WebhookOptions, WebhookResponse } from './webhook/types.ts';

export type { WebhookArgs, WebhookOptions, WebhookResponse };

const GONE = 410;
/** Too Many Requests and Service Unavailable, whose `Retry-After` is about the endpoint and not this one request. */
const OVERLOADED = new Set([429, 503]);
/** Each definition warns once. */
const warnedOfShortKey = new WeakSet<DeliveryPolicy>();

/** Defines a job that delivers an HTTP request until the answer is a 2xx, which is then its result. */
export function webhookJob(name: string, options: WebhookOptions = {}): JobDefinition<WebhookArgs, WebhookResponse> {
  const { policy, jobOptions } = readOptions(options);
  return job(name, { ...jobOptions, args: argsSchema }, (args, ctx) => deliver(policy, args, ctx));
}

async function deliver(policy: DeliveryPolicy, args: WebhookArgs, ctx: JobContext): Promise<WebhookResponse> {
  const request = buildRequest(args, policy.headers);
  if (policy.signingKeys) {
    const keys = await policy.signingKeys(args, ctx);
    const warning = shortKeyWarning(keys);
    if (warning && !warnedOfShortKey.has(policy)) {
      warnedOfShortKey.add(policy);
      ctx.log.warn(warning);
    }
    Object.assign(request.headers, signatureHeaders(keys, request, ctx));
  }

  const response = await send(request, policy, ctx.signal);
  if (await policy.isSuccess(response)) return response;

  // Only the origin is named, as a path or query often holds a token.
  const { status } = response;
  const answered = `${request.url.origin} answered ${status}`;
  if (status === GONE) throw Object.assign(new FatalError(`${answered}: the endpoint is gone`), { status, response });
  const isRedirect = status >= 300 && status < 400;
  const error = new JobReactorError(
    'WEBHOOK_FAILED',
    isRedirect ? `${answered}; redirects are not followed` : answered,
  );
  const seconds = retryAfter(response.headers);
  if (seconds && OVERLOADED.has(status))
    withRequestedOutcome(error, { type: 'throttleGroup', delay: seconds * SECOND });
  throw Object.assign(error, { status, response, retryAfter: seconds });
}
