// Lays a flow out from left to right: each job one column after its latest prerequisite.
export const CARD = { width: 188, height: 58 };
const GAP = { x: 64, y: 16 };
const LANE_HEIGHT = 4;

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

/** A job's card, or a gap kept free for its edges to pass through a column. */
interface Slot extends Placed {
  height: number;
  inputs: Slot[];
}

const middle = (slot: Slot): number => slot.y + slot.height / 2;

// Sorting by where its inputs are keeps crossings few.
const pull = ({ inputs }: Slot): number => inputs.reduce((sum, input) => sum + middle(input), 0) / (inputs.length || 1);

function slotsByColumn(needs: Map<string, string[]>): Slot[][] {
  const columns: Slot[][] = [];
  // For each job, its card and then its gaps, by column.
  const trails = new Map<string, { first: number; slots: Slot[] }>();

  function add(column: number, id: string, height: number, inputs: Slot[]): Slot {
    const slot = { id, x: column * (CARD.width + GAP.x), y: 0, height, inputs };
    (columns[column] ??= []).push(slot);
    return slot;
  }

  function reach(id: string, column: number): Slot {
    const { first, slots } = trails.get(id)!;
    while (first + slots.length <= column) slots.push(add(first + slots.length, id, LANE_HEIGHT, [slots.at(-1)!]));
    return slots[column - first]!;
  }

  function place(id: string): number {
    if (!trails.has(id)) {
      const before = needs.get(id) ?? [];
      const first = Math.max(-1, ...before.map(place)) + 1;
      const inputs = before.map((need) => reach(need, first - 1));
      trails.set(id, { first, slots: [add(first, id, CARD.height, inputs)] });
    }
    return trails.get(id)!.first;
  }

  for (const id of needs.keys()) place(id);
  return columns;
}

function edge(from: Slot, to: Slot): string {
  const start = from.x + CARD.width;
  const bend = start + GAP.x / 2;
  const through = to.height === LANE_HEIGHT ? `h${CARD.width}` : '';
  return `M${start} ${middle(from)}C${bend} ${middle(from)} ${bend} ${middle(to)} ${to.x} ${middle(to)}${through}`;
}

/** `needs` maps each job to its prerequisites. One that is not a key itself gets a card too. */
export function layOut(needs: Map<string, string[]>): Layout {
  const columns = slotsByColumn(needs);
  const heightOf = (column: Slot[]): number => column.reduce((sum, slot) => sum + slot.height + GAP.y, -GAP.y);
  const height = Math.max(0, ...columns.map(heightOf));

  for (const column of columns) {
    // A tall graph is centred on its first screen only, or its root would be far out of view.
    let y = Math.max(0, (Math.min(height, 520) - heightOf(column)) / 2);
    for (const slot of column.toSorted((a, b) => pull(a) - pull(b))) {
      slot.y = y;
      y += slot.height + GAP.y;
    }
  }
  const slots = columns.flat();
  return {
    width: columns.length * (CARD.width + GAP.x) - GAP.x,
    height,
    cards: slots.filter((slot) => slot.height === CARD.height),
    edges: slots.flatMap((slot) => slot.inputs.map((input) => ({ from: input.id, path: edge(input, slot) }))),
  };
}
