// A crawl whose size is not known at the start. Each page spawns its links, and the first job ends when the last has.
import { job, JR } from 'job-reactor';
import { serve } from './serve.mjs';

const LINKS = {
  '/': ['/docs', '/blog'],
  '/docs': ['/', '/docs/install', '/docs/api'],
  '/docs/install': ['/docs/api'],
  '/docs/api': ['/docs'],
  '/blog': ['/blog/hello', '/docs'],
  '/blog/hello': ['/'],
};
const site = await serve((request, response) => {
  console.log(`GET ${request.url}`);
  response.end(LINKS[request.url]?.map((link) => `<a href="${link}">${link}</a>`).join('\n'));
});

// Which page found each URL first. With several nodes, this is a table with a unique key.
const finders = new Map([[`${site}/`, undefined]]);

const crawl = job('crawl', { concurrency: 2 }, async ({ url }, ctx) => {
  const response = await fetch(url, { signal: ctx.signal });
  if (!response.ok) throw new Error(`${url} answered ${response.status}`);

  const hrefs = [...(await response.text()).matchAll(/href="(.*?)"/g)];
  for (const link of new Set(hrefs.map(([, href]) => new URL(href, url).href))) {
    if (!link.startsWith(`${site}/`)) continue;
    if (!finders.has(link)) finders.set(link, url);
    // Children are stored only if this attempt succeeds, so a retry spawns the same ones and none is doubled.
    if (finders.get(link) === url) ctx.spawn('crawl', { url: link });
  }
});

// The app and its node share this process, so they need no port.
JR.configure({ port: false, logLevel: 'error' });
await JR.startNode({ name: 'worker_1' });

await crawl.call({ url: `${site}/` });
console.log(`crawled ${finders.size} pages`);
await JR.stop();
