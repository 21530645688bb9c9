// Turns a request's URL into a path within the dashboard, however the dashboard was mounted.
import type { IncomingMessage } from 'node:http';

export interface MountedPath {
  /** The request's path below the mount point. */
  path: string;
  /** What the page puts before the addresses of its assets. */
  prefix: string;
}

/** Asset addresses are relative to the page, so that they hold behind a proxy that adds a path of its own. */
function prefixFor(pathname: string): string {
  return pathname.endsWith('/') ? './' : `.${pathname.slice(pathname.lastIndexOf('/'))}/`;
}

export function locate(pathname: string, basePath: string): MountedPath | undefined {
  if (pathname !== basePath && !pathname.startsWith(`${basePath}/`)) return undefined;
  return { path: pathname.slice(basePath.length) || '/', prefix: prefixFor(pathname) };
}

/** Express and its like cut their mount path off `url`, and keep the whole in `originalUrl`. */
export function locateInNode(
  req: IncomingMessage & { originalUrl?: string },
  basePath: string,
): MountedPath | undefined {
  const rest = req.url!.split('?', 1)[0]!;
  const whole = req.originalUrl?.split('?', 1)[0] ?? rest;
  if (whole === rest) return locate(whole, basePath);
  const below = (basePath && locate(whole, basePath)) || locate(rest, basePath);
  return { path: below?.path ?? rest, prefix: prefixFor(whole) };
}
