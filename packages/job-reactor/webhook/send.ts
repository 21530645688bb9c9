// Sends a webhook's request, on a connection of its own. A pool would keep a socket and a client for every customer's
// origin.
import { lookup } from 'node:dns';
import { type IncomingMessage, request as httpRequest } from 'node:http';
import { request as httpsRequest } from 'node:https';
import { isIP, type LookupFunction } from 'node:net';
import { FatalError, formatDuration, JobReactorError, messageOf } from '../../core/index.ts';
import type { AddressGuard } from './address-guard.ts';
import type { DeliveryPolicy } from './options.ts';
import type { WebhookRequest } from './request.ts';
import type { WebhookResponse } from './types.ts';

/** Node's own limit of 16 KiB is less than some sites send in cookies and security policies. */
const MAX_HEADER_BYTES = 256 * 1024;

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

/** Resolves with the final answer, once its headers are in. Any `1xx` answer before it is skipped. */
function open(
  request: WebhookRequest,
  host: string,
  allows: AddressGuard,
  signal: AbortSignal,
): Promise<IncomingMessage> {
  const { url, method, headers, body } = request;
  return new Promise((resolve, reject) => {
    const outgoing = (url.protocol === 'https:' ? httpsRequest : httpRequest)({
      host,
      port: url.port,
      path: url.pathname + url.search,
      method,
      headers: body ? { ...headers, 'content-length': body.byteLength } : headers,
      agent: false,
      lookup: guardedLookup(allows),
      maxHeaderSize: MAX_HEADER_BYTES,
      signal,
    });
    outgoing.on('response', resolve).on('error', reject);
    // After `101 Switching Protocols`, it closes with neither of those.
    outgoing.on('close', () => reject(new Error('it closed the connection without an answer')));
    outgoing.end(body);
  });
}

/**
 * Reads up to `cap` bytes. A body that is endless, slow or cut off is no failure, or the request would be sent again.
 */
async function readResponse(response: IncomingMessage, cap: number): Promise<WebhookResponse> {
  const chunks: Buffer[] = [];
  let size = 0;
  let broken = false;
  try {
    for await (const chunk of response as AsyncIterable<Buffer>) {
      chunks.push(chunk);
      size += chunk.length;
      if (size > cap) break;
    }
  } catch {
    broken = true;
  }
  const headers = Object.entries(response.headersDistinct).map(([name, values]) => [name, values!.join(', ')] as const);
  return {
    status: response.statusCode!,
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
  const { url } = request;
  // An IP address is not looked up, so it is checked here. The URL parser has already turned 0x7f.1 into 127.0.0.1.
  const host = url.hostname.replace(/^\[(.*)\]$/, '$1');
  if (isIP(host) && !policy.allows(host)) throw refusal(host);

  signal.throwIfAborted();
  // The one deadline covers the look-up, the handshake and the whole response.
  const deadline = new AbortController();
  const abort = (): void => deadline.abort();
  const timer = setTimeout(abort, policy.timeout);
  signal.addEventListener('abort', abort);
  try {
    const response = await open(request, host, policy.allows, deadline.signal);
    return await readResponse(response, policy.maxResponseBytes);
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
    // This closes the connection.
    abort();
  }
}
