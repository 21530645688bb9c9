// The one page and its assets, which the build embeds so that a bundled app still has them.
import { Hono } from 'hono';
import { html } from 'hono/html';
import { secureHeaders } from 'hono/secure-headers';
import { ASSETS, ASSETS_VERSION } from './assets.generated.ts';
import type { Env } from './guards.ts';

export const securityHeaders = secureHeaders({
  contentSecurityPolicy: {
    defaultSrc: ["'none'"],
    scriptSrc: ["'self'"],
    styleSrc: ["'self'"],
    imgSrc: ["'self'"],
    connectSrc: ["'self'"],
    baseUri: ["'none'"],
    formAction: ["'none'"],
    frameAncestors: ["'none'"],
    requireTrustedTypesFor: ["'script'"],
  },
  xFrameOptions: 'DENY',
  referrerPolicy: 'same-origin',
  // These two would apply to the whole host, so they are left to the app.
  strictTransportSecurity: false,
  originAgentCluster: false,
});

export function pageRoutes(readOnly: boolean): Hono<Env> {
  const app = new Hono<Env>();

  app.get('/', (c) => {
    const asset = (name: string): string => `${c.env.prefix}assets/${ASSETS_VERSION}/${name}`;
    return c.html(
      html`<!doctype html>
        <html lang="en" data-read-only="${String(readOnly)}">
          <head>
            <meta charset="utf-8" />
            <meta name="viewport" content="width=device-width, initial-scale=1, viewport-fit=cover" />
            <meta name="robots" content="noindex" />
            <title>JobReactor</title>
            <link rel="icon" href="${asset('icon.svg')}" />
            <link rel="stylesheet" href="${asset('app.css')}" />
            <script type="module" src="${asset('app.js')}"></script>
          </head>
          <body>
            <noscript>This dashboard needs JavaScript. The jr command shows the same in a terminal.</noscript>
            <div id="app"></div>
          </body>
        </html>`,
    );
  });

  for (const { name, type, text } of ASSETS) {
    app.get(`/assets/:version/${name}`, (c) => {
      // During a deploy, another release's page may ask for its own version. It gets ours, which it must not cache.
      if (c.req.param('version') === ASSETS_VERSION) c.header('Cache-Control', 'private, max-age=31536000, immutable');
      return c.body(text, 200, { 'Content-Type': `${type}; charset=utf-8` });
    });
  }
  return app;
}
