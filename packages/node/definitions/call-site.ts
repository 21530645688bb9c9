// Finds the line of the app that is defining a job. Errors quote it, and it tells a reloaded file from a duplicate.
import { dirname } from 'node:path';
import { unescape } from 'node:querystring';
import { fileURLToPath } from 'node:url';
import { registry } from './registry.ts';

/** This package's `dist` folder, or undefined in a bundle. It depends on where this file is, so mind that in a move. */
function packageFolder(): string | undefined {
  if (!import.meta.url?.endsWith('/node/definitions/call-site.js')) return undefined;
  return dirname(dirname(dirname(fileURLToPath(import.meta.url))));
}

/**
 * Returns the first frame of the stack that is outside this package, as `file:line:column`, and adds its file to
 * `registry.files`. In a bundle our frames look like the app's, so the top five together stand for the site.
 */
export function recordCallSite(): string {
  const ours = packageFolder();
  const frames = (new Error().stack ?? '')
    .split('\n')
    .slice(1)
    .map((line) => line.replace(/^\s*at (.*\()?(file:\/\/)?|\)$/g, ''));
  const site = ours && frames.find((frame) => !frame.startsWith(ours) && frame !== '<anonymous>');
  if (!site) return frames.slice(0, 5).join(' < ');
  const file = site.replace(/(\?[^/]*)?:\d+:\d+$/, '');
  registry.files.add(unescape(file));
  return site;
}
