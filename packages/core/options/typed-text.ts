// Reads the text of variables and flags as people type it.

const QUOTED = /^(?:"([^"]*)"|'([^']*)'|“([^”]*)”|‘([^’]*)’)$/;

/** `docker run --env-file` and Windows's `set` leave quotes on a value, and a word processor curls them. */
export function unquote(text: string): string {
  const trimmed = text.trim();
  return QUOTED.test(trimmed) ? trimmed.slice(1, -1).trim() : trimmed;
}

/** The items of `a, b`, `"a,b"`, `'a','b'`, `[a, b]` or `["a","b"]`. Only JSON can put a comma inside an item. */
export function splitList(text: string): string[] {
  const list = unquote(text).replace(/^"(\[.*\])"$/s, '$1');
  try {
    const items: unknown = JSON.parse(list);
    if (Array.isArray(items) && items.every((item) => typeof item === 'string')) return items;
  } catch {
    // It is not JSON, so commas set its items apart.
  }
  const items = list.replace(/^\[([^[\]]*)\]$/, '$1').split(',');
  if (items.length > 1 && items.at(-1)!.trim() === '') items.pop();
  return items.map(unquote);
}
