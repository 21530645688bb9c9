import type { Backoff, Duration } from '../../core/index.ts';
import type { JobContext, JobOptions } from '../../node/index.ts';

export interface WebhookArgs {
  /** `http:` or `https:`. A user and password in it are sent as Basic authorization. */
  url: string;
  /** Default `'POST'`. */
  method?: string;
  headers?: Record<string, string>;
  /** A string or bytes are sent as they are; anything else is sent as JSON. */
  body?: unknown;
  /** Your own data, such as a customer's id, for `secret` and the hooks. It is not sent. */
  context?: unknown;
}

export interface WebhookResponse {
  status: number;
  /** By lower-case name. */
  headers: Record<string, string>;
  /** As UTF-8, up to `maxResponseBytes`. */
  body: string;
  /** The body was longer than the cap, or did not arrive whole in time. */
  truncated: boolean;
}

type Secrets = string | string[];

export interface WebhookOptions extends Omit<JobOptions<WebhookArgs>, 'args' | 'backoff' | 'timeout' | 'defer'> {
  /** Default `{ base: '10m', factor: 3, max: '1d' }`. An object changes only the fields that it gives. */
  backoff?: Backoff | Partial<Extract<Backoff, { base: Duration }>>;
  /** For one request, from the name look-up to the end of the response. Default 30 s. */
  timeout?: Duration;
  /** Sent with every request. A job's own headers win. */
  headers?: Record<string, string>;
  /** Default: the status is 2xx. */
  isSuccess?(response: WebhookResponse): boolean | Promise<boolean>;
  /** The rest of a longer response is not read. Default 8,192. */
  maxResponseBytes?: number;
  /** Signs as the Standard Webhooks spec says: `whsec_` and base64. Give several while rotating. */
  secret?: Secrets | ((args: WebhookArgs, ctx: JobContext) => Secrets | Promise<Secrets>);
  /** Addresses or CIDR ranges to deliver to although they are not public; `true` for all. */
  allowPrivate?: boolean | string | string[];
}
