// Lays a flow out from left to right: each job one column after its latest prerequisite.
export const CARD = { width: 188, height: 58 };
const GAP = { x: 64, y: 16 };
const SPACER_HEIGHT = 4;

export interface Placed {
  id: string;
  x: number;
  y: number;
}

export interface Layout {
  width: number;
  height: number;
  cards: Placed[];
  /** `path` is SVG path data. */
  edges: Array<{ from: string; path: string }>;
}

/** A job's card, or a spacer that keeps room for its edges to pass through a later column. */
interface Cell extends Placed {
  height: number;
  inputs: Cell[];
}

const middle = (cell: Cell): number => cell.y + cell.height / 2;

/** A column is sorted by this, which keeps edge crossings few. */
const meanInputY = ({ inputs }: Cell): number =>
  inputs.reduce((sum, input) => sum + middle(input), 0) / (inputs.length || 1);

function cellsByColumn(needs: Map<string, string[]>): Cell[][] {
  const columns: Cell[][] = [];
  // For each job, its card and then its spacers, by column.
  const cellsByJob = new Map<string, { cardColumn: number; cells: Cell[] }>();

  function add(column: number, id: string, height: number, inputs: Cell[]): Cell {
    const cell = { id, x: column * (CARD.width + GAP.x), y: 0, height, inputs };
    columns[column] ??= [];
    columns[column].push(cell);
    return cell;
  }

  function cellInColumn(id: string, column: number): Cell {
    const { cardColumn, cells } = cellsByJob.get(id)!;
    while (cardColumn + cells.length <= column)
      cells.push(add(cardColumn + cells.length, id, SPACER_HEIGHT, [cells.at(-1)!]));
    return cells[column - cardColumn]!;
  }

  function place(id: string): number {
    if (!cellsByJob.has(id)) {
      const before = needs.get(id) ?? [];
      const cardColumn = Math.max(-1, ...before.map(place)) + 1;
      const inputs = before.map((need) => cellInColumn(need, cardColumn - 1));
      cellsByJob.set(id, { cardColumn, cells: [add(cardColumn, id, CARD.height, inputs)] });
    }
    return cellsByJob.get(id)!.cardColumn;
  }

  for (const id of needs.keys()) place(id);
  return columns;
}

function edge(from: Cell, to: Cell): string {
  const start = from.x + CARD.width;
  const bend = start + GAP.x / 2;
  const through = to.height === SPACER_HEIGHT ? `h${CARD.width}` : '';
  return `M${start} ${middle(from)}C${bend} ${middle(from)} ${bend} ${middle(to)} ${to.x} ${middle(to)}${through}`;
}

/** `needs` maps each job to its prerequisites. One that is not a key itself gets a card too. */
export function layOut(needs: Map<string, string[]>): Layout {
  const columns = cellsByColumn(needs);
  const heightOf = (column: Cell[]): number => column.reduce((sum, cell) => sum + cell.height + GAP.y, -GAP.y);
  const height = Math.max(0, ...columns.map(heightOf));

  for (const column of columns) {
    // A tall graph is centred on its first screen only, or its root would be far out of view.
    let y = Math.max(0, (Math.min(height, 520) - heightOf(column)) / 2);
    for (const cell of column.toSorted((a, b) => meanInputY(a) - meanInputY(b))) {
      cell.y = y;
      y += cell.height + GAP.y;
    }
  }
  const cells = columns.flat();
  return {
    width: columns.length * (CARD.width + GAP.x) - GAP.x,
    height,
    cards: cells.filter((cell) => cell.height === CARD.height),
    edges: cells.flatMap((cell) => cell.inputs.map((input) => ({ from: input.id, path: edge(input, cell) }))),
  };
}
