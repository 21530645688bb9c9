// Aligned columns for a terminal. Every cell passes through `printable`, so that users' text cannot move the cursor
// or forge a row.
import { printable } from '../../core/index.ts';

/** Numbers are aligned right, and an absent value shows as a dash. */
export type Cell = string | number | undefined;

const GAP = '  ';
/** What the last column, which holds free text, is cut to before any column is left out. */
const MIN_LAST_WIDTH = 24;
const MIN_TEXT_WIDTH = 12;
/** The first column tells the rows apart, so it keeps more. */
const MIN_FIRST_WIDTH = 40;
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
    if (width > max || (width === max && index + segment.length < text.length)) return `${text.slice(0, index)}…`;
  }
  return text.length > max * 8 ? `${text.slice(0, max * 8)}…` : text;
}

function textOf(cell: Cell): string {
  return typeof cell === 'number' ? cell.toLocaleString('en-US') : printable(cell ?? '-');
}

interface Column {
  /** The header, then a text for each row. */
  texts: string[];
  width: number;
  isNumeric: boolean;
  /** It has only zeros and dashes. */
  isBlank: boolean;
}

interface TableOptions {
  /** The headers of columns that a narrow terminal can do without, least needed first. */
  spare?: string[];
  /** How far the caller will indent the lines. */
  indent?: number;
}

const widestOf = (texts: string[]): number => texts.reduce((max, text) => Math.max(max, widthOf(text)), 0);
const totalWidth = (columns: Column[]): number =>
  columns.reduce((sum, { width }) => sum + width + GAP.length, -GAP.length);

/** Cuts the last column, then leaves out spare and blank ones, then cuts the widest, until they fit or none can give. */
function narrow(all: Column[], room: number, spare: string[]): Column[] {
  const last = all.at(-1)!;
  const fullWidth = last.width;
  if (!last.isNumeric) last.width = Math.min(fullWidth, MIN_LAST_WIDTH);

  let kept = all;
  const blank = all.slice(1).filter(({ isBlank }) => isBlank);
  const spareColumns = spare.flatMap((header) => all.filter(({ texts }) => texts[0] === header));
  for (const column of [...spareColumns, ...blank.toReversed()]) {
    if (totalWidth(kept) > room) kept = kept.filter((each) => each !== column);
  }

  // People copy ids, so those stay whole.
  const cuttable = kept.filter(({ texts, isNumeric }) => !isNumeric && texts[0] !== 'ID');
  const canGive = (column: Column): boolean => column.width > (column === all[0] ? MIN_FIRST_WIDTH : MIN_TEXT_WIDTH);
  while (totalWidth(kept) > room) {
    const [widest] = cuttable.filter(canGive).toSorted((a, b) => b.width - a.width);
    if (!widest) break;
    widest.width--;
  }
  last.width = Math.min(fullWidth, last.width + Math.max(room - totalWidth(kept), 0));
  return kept;
}

/** Columns that do not fit go on in another block, which repeats the first column. */
function toBlocks([first, ...others]: Column[], room: number): Column[][] {
  const blocks = [[first!]];
  for (const column of others) {
    const block = blocks.at(-1)!;
    if (block.length === 1 || totalWidth([...block, column]) <= room) block.push(column);
    else blocks.push([first!, column]);
  }
  return blocks;
}

function pad({ texts, width, isNumeric }: Column, row: number): string {
  const text = widthOf(texts[row]!) > width ? shorten(texts[row]!, width) : texts[row]!;
  const space = ' '.repeat(Math.max(width - widthOf(text), 0));
  return isNumeric ? space + text : text + space;
}

/** On a terminal, the table is made to fit its width. Elsewhere nothing is cut or left out. */
export function table(header: string[], rows: Cell[][], { spare = [], indent = 0 }: TableOptions = {}): string[] {
  const columns = header.map((title, index): Column => {
    const cells = rows.map((row) => row[index]);
    const texts = [title, ...cells.map(textOf)];
    const isNumeric = cells.some((cell) => typeof cell === 'number');
    return { texts, width: widestOf(texts), isNumeric, isBlank: cells.every((cell) => !cell || cell === '-') };
  });
  const room = (process.stdout.columns || Infinity) - indent;
  return toBlocks(narrow(columns, room, spare), room).flatMap((block, index) => {
    const lines = block[0]!.texts.map((_, row) =>
      block
        .map((column) => pad(column, row))
        .join(GAP)
        .trimEnd(),
    );
    return index === 0 ? lines : ['', ...lines];
  });
}

/** A label and a value on each line. Those with no value are left out. */
export function fields(pairs: Array<[label: string, value: Cell]>): string[] {
  const given = pairs.filter(([, value]) => value !== undefined && value !== '');
  const width = Math.max(...given.map(([label]) => label.length));
  return given.map(([label, value]) => label.padEnd(width) + GAP + textOf(value));
}
