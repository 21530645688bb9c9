// Middleware that refuses a request by its Host header, its origin or its credentials.
import { createHash, timingSafeEqual } from 'node:crypto';
import type { IncomingMessage } from 'node:http';
import { isIP } from 'node:net';
import type { Context, MiddlewareHandler } from 'hono';
import { show } from '../core/index.ts';
import type { MountedPath } from './mount.ts';
import type { Authorize, Config, Credentials } from './options.ts';

export interface Env {
  Bindings: MountedPath & { req?: IncomingMessage };
}

export function refuse(c: Context, status: 400 | 401 | 403 | 404 | 405 | 500 | 503, message: string): Response {
  return c.req.path.startsWith('/api/') ? c.json({ error: message }, status) : c.text(`${message}\n`, status);
}

function hostOf(c: Context): URL | undefined {
  const url = `http://${c.req.header('host') ?? new URL(c.req.url).host}`;
  return URL.canParse(url) ? new URL(url) : undefined;
}

/**
 * Guards against DNS rebinding, where a hostile page points its own domain at 127.0.0.1 to pass for the same origin.
 * It cannot do that with `localhost` or an IP address, and with `auth` it lacks the credentials.
 */
export function checkHost({ allowedHosts, auth }: Config): MiddlewareHandler<Env> {
  return async (c, next) => {
    const name = hostOf(c)?.hostname ?? '';
    const local = name === 'localhost' || name.endsWith('.localhost') || isIP(name.replace(/^\[|\]$/g, '')) !== 0;
    if (local || (allowedHosts?.length ? allowedHosts.includes(name) : auth)) return next();
    return refuse(c, 403, `This dashboard does not answer to the host ${show(name)}. Add it to allowedHosts.`);
  };
}

/** Refuses cross-site requests. That includes reads, since the host app may allow cross-origin reads everywhere. */
export function checkOrigin({ allowedHosts = [] }: Config): MiddlewareHandler<Env> {
  function isOurs(origin: string, host: URL | undefined): boolean {
    if (!URL.canParse(origin) || !host) return false;
    const from = new URL(origin);
    if (from.host === host.host) return true;
    // A proxy that replaces Host with our own address leaves the public name only in Origin.
    return allowedHosts.includes(from.hostname) && !allowedHosts.includes(host.hostname);
  }

  return async (c, next) => {
    const site = c.req.header('sec-fetch-site') ?? 'none';
    const origin = c.req.header('origin');
    if (site !== 'same-origin' && site !== 'none') return refuse(c, 403, 'A request from another site is refused.');
    if (origin === undefined || isOurs(origin, hostOf(c))) return next();
    const advice = 'Behind a proxy, pass the Host header on, or add the public name to allowedHosts.';
    return refuse(c, 403, `A request from the origin ${show(origin)} is refused. ${advice}`);
  };
}

const digest = (data: string | Buffer): Buffer => createHash('sha256').update(data).digest();

function basicAuth({ username, password }: Credentials): MiddlewareHandler<Env> {
  const wanted = digest(`${username}:${password}`);
  return async (c, next) => {
    const token = /^basic +(\S+)$/i.exec(c.req.header('authorization') ?? '')?.[1] ?? '';
    if (timingSafeEqual(digest(Buffer.from(token, 'base64')), wanted)) return next();
    c.header('WWW-Authenticate', 'Basic realm="JobReactor", charset="UTF-8"');
    return refuse(c, 401, 'Sign in to see this dashboard.');
  };
}

function customAuth(authorize: Authorize): MiddlewareHandler<Env> {
  return async (c, next) => {
    let verdict: unknown;
    try {
      verdict = await authorize(c.req.raw, c.env.req);
    } catch (error) {
      // The visitor is not authenticated, so the error goes only to the log.
      console.error('job-reactor dashboard: the auth function threw', error);
      return refuse(c, 500, 'Access could not be checked. The reason is in the server log.');
    }
    if (verdict === true) return next();
    // A copy, because the headers of `Response.redirect()` cannot be added to.
    if (verdict instanceof Response) return new Response(verdict.body, verdict);
    return refuse(c, 403, 'You do not have access to this dashboard.');
  };
}

export function checkAuth(auth: Credentials | Authorize): MiddlewareHandler<Env> {
  return typeof auth === 'function' ? customAuth(auth) : basicAuth(auth);
}
