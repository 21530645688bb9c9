// Aligned columns for a terminal. Every cell passes through `printable`, so that users' text cannot move the cursor
// or forge a row.
import { printable } from '../../core/index.ts';

/** Numbers are aligned right, and an absent value shows as a dash. */
export type Cell = string | number | undefined;

const GAP = '  ';
const MIN_LAST_WIDTH = 24;
const WIDE = /[\p{Emoji_Presentation}\u1100-\u115f\u2e80-\ua4cf\uac00-\ud7a3\uf900-\ufaff\uff00-\uff60]|\ufe0f/u;
const graphemes = new Intl.Segmenter();

function widthOf(text: string): number {
  if (/^[ -~]*$/.test(text)) return text.length;
  let width = 0;
  for (const { segment } of graphemes.segment(text)) width += WIDE.test(segment) ? 2 : 1;
  return width;
}

/** Cuts text to about `max` terminal columns. */
export function shorten(text: string, max: number): string {
  if (text.length <= max / 2) return text;
  let width = 0;
  for (const { segment, index } of graphemes.segment(text.slice(0, max * 8))) {
    width += widthOf(segment);
    if (width >= max && index + segment.length < text.length) return `${text.slice(0, index)}…`;
  }
  return text.length > max * 8 ? `${text.slice(0, max * 8)}…` : text;
}

function textOf(cell: Cell): string {
  return typeof cell === 'number' ? cell.toLocaleString('en-US') : printable(cell ?? '-');
}

/** With `fit`, the last column is cut to what is left of a terminal's line. Ids are never cut. */
export function table(header: string[], rows: Cell[][], { fit = false } = {}): string[] {
  const texts = [header, ...rows].map((row) => row.map(textOf));
  const widths = header.map((_, column) => texts.reduce((max, row) => Math.max(max, widthOf(row[column]!)), 0));
  const numeric = header.map((_, column) => rows.some((row) => typeof row[column] === 'number'));
  const last = header.length - 1;
  const used = widths.slice(0, last).reduce((sum, width) => sum + width + GAP.length, 0);
  const room = fit && process.stdout.columns ? Math.max(process.stdout.columns - used, MIN_LAST_WIDTH) : Infinity;

  const pad = (text: string, column: number): string => {
    const space = ' '.repeat(widths[column]! - widthOf(text));
    if (numeric[column]) return space + text;
    return column === last ? shorten(text, room) : text + space;
  };
  return texts.map((row) => row.map(pad).join(GAP).trimEnd());
}

/** A label and a value on each line. Those with no value are left out. */
export function fields(pairs: Array<[label: string, value: Cell]>): string[] {
  const given = pairs.filter(([, value]) => value !== undefined && value !== '');
  const width = Math.max(...given.map(([label]) => label.length));
  return given.map(([label, value]) => label.padEnd(width) + GAP + textOf(value));
}
