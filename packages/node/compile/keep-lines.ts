// A Babel plugin that puts TypeScript's output back on the lines of its source, so that stack traces need no source
// map: Node applies none to the code that jiti runs. Babel prints each syntax node on the line that its `loc` names.
import { SourceMap, type SourceMapPayload } from 'node:module';

interface Position {
  line: number;
  column: number;
}

interface SyntaxNode {
  start: number;
  end: number;
  callee?: { name?: string };
  left?: { name?: string };
  loc: { start: Position; end: Position } | null;
}

interface Babel {
  types: { traverseFast(root: SyntaxNode, visit: (node: SyntaxNode) => void): void };
}

interface Placed {
  node: SyntaxNode;
  position: Position;
  /** The node before it in the longest run that ends here. */
  previous?: Placed | undefined;
}

/** TypeScript moves decorators from between the methods to the top of their class, or to below it. */
function isMovedDecorator({ callee, left }: SyntaxNode): boolean {
  return /^__(esD|d)ecorate$/.test(callee?.name ?? '') || /^_\w+_decorators(_\d+)?$/.test(left?.name ?? '');
}

/** Babel cannot go back up, so code that TypeScript has moved is left out: this is the longest run that never does. */
function longestOrderedRun(all: Placed[]): Placed[] {
  const lastByLength: Placed[] = [];
  for (const placed of all) {
    const before = lastByLength.findLastIndex(({ position }) => position.line <= placed.position.line);
    placed.previous = lastByLength[before];
    lastByLength[before + 1] = placed;
  }
  const run: Placed[] = [];
  for (let placed = lastByLength.at(-1); placed; placed = placed.previous) run.push(placed);
  return run;
}

export function keepLines(compiled: { code: string; map: string }): (babel: Babel) => object {
  const map = new SourceMap(JSON.parse(compiled.map) as SourceMapPayload);

  function sourcePosition({ line, column }: Position): Position | undefined {
    const entry = map.findEntry(line - 1, column);
    if (!('generatedLine' in entry) || entry.generatedLine !== line - 1) return undefined;
    return { line: entry.originalLine + 1, column: entry.originalColumn };
  }

  return ({ types }) => ({
    pre({ ast }: { ast: SyntaxNode }): void {
      const all: Placed[] = [];
      let endOfDecorator = 0;
      types.traverseFast(ast, (node) => {
        if (isMovedDecorator(node)) endOfDecorator = Math.max(endOfDecorator, node.end);
        const position = node.loc && node.start >= endOfDecorator && sourcePosition(node.loc.start);
        if (position) all.push({ node, position });
        node.loc = null;
      });
      all.sort((a, b) => a.node.start - b.node.start);
      for (const { node, position } of longestOrderedRun(all)) node.loc = { start: position, end: position };
    },
  });
}
