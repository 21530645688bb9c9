// Sends a webhook's request, on a connection of its own. A pool would keep a socket and a client for every customer's
// origin.
import { lookup } from 'node:dns';
import { isIP, type LookupFunction } from 'node:net';
import type { Dispatcher } from 'undici';
import { FatalError, formatDuration, JobReactorError, messageOf } from '../../core/index.ts';
import type { AddressGuard } from './address-guard.ts';
import type { DeliveryPolicy } from './options.ts';
import type { WebhookRequest } from './request.ts';
import type { WebhookResponse } from './types.ts';

// The address that a name resolved to stays out of the message, which a customer may be shown.
const refusal = (host: string): FatalError =>
  new FatalError(`${host} is not a public address; to deliver there, list it in the option allowPrivate`);

/** The socket connects to the very addresses that were checked, so a name cannot change its answer in between. */
function guardedLookup(allows: AddressGuard): LookupFunction {
  return (host, options, done) => {
    lookup(host, { ...options, all: true }, (error, found) => {
      if (error) return done(error, []);
      const allowed = found.filter(({ address }) => allows(address));
      const [first] = allowed;
      if (!first) done(refusal(host), []);
      else if (options.all) done(null, allowed);
      else done(null, first.address, first.family);
    });
  };
}

/**
 * Reads up to `cap` bytes. A body that is endless, slow or cut off is no failure, or the request would be sent again.
 */
async function readResponse(response: Dispatcher.ResponseData, cap: number): Promise<WebhookResponse> {
  const chunks: Buffer[] = [];
  let size = 0;
  let broken = false;
  try {
    for await (const chunk of response.body as AsyncIterable<Buffer>) {
      chunks.push(chunk);
      size += chunk.length;
      if (size > cap) break;
    }
  } catch {
    broken = true;
  }
  const headers = Object.entries(response.headers).map(([name, value]) => [name, [value].flat().join(', ')] as const);
  return {
    status: response.statusCode,
    headers: Object.fromEntries(headers),
    body: Buffer.concat(chunks, Math.min(size, cap)).toString(),
    truncated: broken || size > cap,
  };
}

/** Rejects with a `FatalError` for a refused address, with the signal's reason, or with `WEBHOOK_FAILED`. */
export async function send(
  request: WebhookRequest,
  policy: DeliveryPolicy,
  signal: AbortSignal,
): Promise<WebhookResponse> {
  const { url, method, headers, body } = request;
  // An IP address is not looked up, so it is checked here. The URL parser has already turned 0x7f.1 into 127.0.0.1.
  const host = url.hostname.replace(/^\[(.*)\]$/, '$1');
  if (isIP(host) && !policy.allows(host)) throw refusal(host);

  // An app that only enqueues never loads undici.
  const { Client } = await import('undici');
  signal.throwIfAborted();
  // Our one deadline replaces undici's three. Its signal goes to the socket, and so also ends a look-up or handshake.
  const deadline = new AbortController();
  const client = new Client(url.origin, {
    connect: { lookup: guardedLookup(policy.allows), signal: deadline.signal, timeout: 0 },
    headersTimeout: 0,
    bodyTimeout: 0,
  });
  const abort = (): void => deadline.abort();
  const timer = setTimeout(abort, policy.timeout);
  signal.addEventListener('abort', abort);
  try {
    const path = url.pathname + url.search;
    const options = { path, method: method as Dispatcher.HttpMethod, headers, body, signal: deadline.signal };
    return await readResponse(await client.request(options), policy.maxResponseBytes);
  } catch (cause) {
    signal.throwIfAborted();
    if (cause instanceof FatalError) throw cause;
    const problem = deadline.signal.aborted
      ? `did not answer within ${formatDuration(policy.timeout)}`
      : `could not be reached: ${messageOf(cause)}`;
    throw new JobReactorError('WEBHOOK_FAILED', `${url.origin} ${problem}`, { cause });
  } finally {
    clearTimeout(timer);
    signal.removeEventListener('abort', abort);
    await client.destroy();
  }
}
