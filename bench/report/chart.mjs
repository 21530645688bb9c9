import { median } from '../harness/statistics.mjs';
import { SYSTEMS, TITLES } from '../systems/index.mjs';
import { SUITES } from '../workloads/index.mjs';
import { number, titleOf, valuesOf } from './tables.mjs';

/** @import { Results } from '../types.ts' */

const COLOURS = { redis: '#2563eb', memory: '#7fa8f7', bullmq: '#8b949e', 'bee-queue': '#8b949e' };
const [WIDTH, LEFT, LONGEST, ROW] = [760, 160, 480, 22];

/**
 * The main suite's rates as bars. Each workload has its own scale, or the fill would dwarf the ordinary app. The chart
 * has its own background, so it reads on a dark page too.
 * @param {Results} results
 */
export function chart(results) {
  const groups = SUITES.main
    .filter(({ name }) => results[name])
    .flatMap(({ name, rows }) =>
      rows.filter(({ unit }) => unit === 'jobs/s').map((row) => ({ result: results[name], row })),
    )
    .map(({ result, row }) => ({
      title: titleOf(result, row),
      bars: SYSTEMS.map((system) => ({ system, rate: median(valuesOf(result, system, row.key)) })).filter(
        ({ rate }) => rate > 0,
      ),
    }));
  if (groups.length === 0) return undefined;

  const shapes = [];
  let y = 0;
  for (const { title, bars } of groups) {
    const top = Math.max(...bars.map(({ rate }) => rate));
    y += 32;
    shapes.push(`<text x="16" y="${y}" font-weight="600">${title}</text>`);
    for (const { system, rate } of bars) {
      const width = Math.max(1, Math.round((rate / top) * LONGEST));
      y += ROW;
      shapes.push(
        `<text x="${LEFT - 8}" y="${y}" text-anchor="end">${TITLES[system]}</text>`,
        `<rect x="${LEFT}" y="${y - 12}" width="${width}" height="16" rx="2" fill="${COLOURS[system]}"/>`,
        `<text x="${LEFT + width + 6}" y="${y}">${number(rate)} jobs/s</text>`,
      );
    }
  }
  y += 28;
  shapes.push(`<text x="16" y="${y}" font-size="11" fill="#59636e">Each workload has its own scale.</text>`);
  const size = `width="${WIDTH}" height="${y + 20}"`;
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" ${size} viewBox="0 0 ${WIDTH} ${y + 20}" role="img" font-family="system-ui, sans-serif" font-size="13" fill="#1f2328">`,
    '<title>Jobs a second, by workload and system</title>',
    `<rect ${size} rx="6" fill="#fff"/>`,
    ...shapes,
    '</svg>\n',
  ].join('\n');
}
