// Bundles the dashboard's page into a TypeScript module, so that it is served with no file read and no CDN.
import { createHash } from 'node:crypto';
import { readFileSync, writeFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { buildSync } from 'esbuild';

const ui = new URL('../packages/dashboard/ui/', import.meta.url);
const BUNDLED = ['preact', 'uplot'];

/** @param {string} entry */
function bundle(entry) {
  const { outputFiles } = buildSync({
    entryPoints: [fileURLToPath(new URL(entry, ui))],
    bundle: true,
    minify: true,
    write: false,
    format: 'esm',
    // uPlot reads only its language, and throws as it loads if that is one like "en-US@posix", as in a container.
    define: { navigator: '{ "language": "en" }' },
    target: ['chrome123', 'firefox120', 'safari17.5'],
  });
  return outputFiles[0].text;
}

/**
 * A bundled library's licence, which must travel with each copy of it.
 * @param {string} name
 */
function notice(name) {
  return `/*! ${name}\n${readFileSync(new URL(`../node_modules/${name}/LICENSE`, import.meta.url), 'utf8')}*/\n`;
}

export function embedDashboard() {
  const assets = JSON.stringify([
    { name: 'app.js', type: 'text/javascript', text: bundle('main.tsx') + BUNDLED.map(notice).join('') },
    { name: 'app.css', type: 'text/css', text: bundle('styles/index.css') },
    { name: 'icon.svg', type: 'image/svg+xml', text: readFileSync(new URL('icon.svg', ui), 'utf8') },
  ]);
  const version = createHash('sha256').update(assets).digest('hex').slice(0, 12);
  writeFileSync(
    new URL('../assets.generated.ts', ui),
    `export const ASSETS_VERSION: string = '${version}';\n` +
      `export const ASSETS: Array<{ name: string; type: string; text: string }> = ${assets};\n`,
  );
}
