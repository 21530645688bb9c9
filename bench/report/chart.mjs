import { median } from '../harness/statistics.mjs';
import { SYSTEMS, TITLES } from '../systems/index.mjs';
import { SUITES } from '../workloads/index.mjs';
import { number, valuesOf } from './tables.mjs';

const COLOURS = { redis: '#2563eb', memory: '#7fa8f7', bullmq: '#8b949e', 'bee-queue': '#8b949e' };
const [WIDTH, LEFT, LONGEST, ROW] = [760, 160, 480, 22];

/**
 * The main suite's rates as bars. Each workload has its own scale, or the fill would dwarf the ordinary app. The chart
 * has its own background, so it reads on a dark page too.
 */
export function chart(results) {
  const groups = SUITES.main
    .filter(({ name }) => results[name])
    .flatMap(({ name, rows }) => rows.filter(({ unit }) => unit === 'jobs/s').map((row) => [results[name], row]))
    .map(([result, { title, key }]) => ({
      title,
      bars: SYSTEMS.map((system) => [system, median(valuesOf(result, system, key))]).filter(([, rate]) => rate > 0),
    }));
  if (groups.length === 0) return undefined;

  const shapes = [];
  let y = 0;
  for (const { title, bars } of groups) {
    const top = Math.max(...bars.map(([, rate]) => rate));
    shapes.push(`<text x="16" y="${(y += 32)}" font-weight="600">${title}</text>`);
    for (const [system, rate] of bars) {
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
