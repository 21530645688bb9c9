// Reads the JSON that a user gives in a file or an argument, with errors that say how to fix it. A file may have a
// byte-order mark, be in UTF-16, and use any line ending.
import { createReadStream } from 'node:fs';
import { invalid, messageOf } from '../core/index.ts';

const FILE_PROBLEMS: Record<string, string> = {
  ENOENT: 'there is no such file or folder',
  EISDIR: 'it is a folder, not a file',
  EACCES: 'permission is denied',
};

export function describeFileError(error: unknown): string {
  return FILE_PROBLEMS[(error as NodeJS.ErrnoException).code ?? ''] ?? messageOf(error);
}

/** The path `-` is standard input. */
export async function readBytes(path: string, maxBytes: number): Promise<Buffer> {
  const chunks: Buffer[] = [];
  let size = 0;
  try {
    for await (const chunk of (path === '-' ? process.stdin : createReadStream(path)) as AsyncIterable<Buffer>) {
      chunks.push(chunk);
      size += chunk.length;
      if (size > maxBytes) throw new Error(`it is over the limit of ${maxBytes} bytes`);
    }
  } catch (error) {
    throw invalid(labelOf(path), describeFileError(error));
  }
  return Buffer.concat(chunks);
}

const labelOf = (path: string): string => (path === '-' ? 'standard input' : path);
const lineAt = (text: string, index: number): number => text.slice(0, index).split(/\r\n?|\n/).length;

/** JSON and source code start with an ASCII character, so a zero byte shows UTF-16 even where there is no mark. */
export function encodingOf(bytes: Buffer): 'utf-8' | 'utf-16le' | 'utf-16be' | 'utf-32' {
  const start = bytes.toString('hex', 0, 4);
  if (/^(0000|fffe0000|..000000)/.test(start)) return 'utf-32';
  if (/^(fffe|..00)/.test(start)) return 'utf-16le';
  return /^(feff|00)/.test(start) ? 'utf-16be' : 'utf-8';
}

function decode(bytes: Buffer, label: string): string {
  const encoding = encodingOf(bytes);
  if (encoding === 'utf-32') throw invalid(label, 'it is in UTF-32; save it as UTF-8');
  try {
    return new TextDecoder(encoding, { fatal: true }).decode(bytes);
  } catch {
    // A legacy code page cannot be told from another, and a guess would change the user's text.
    const text = new TextDecoder(encoding).decode(bytes);
    const line = lineAt(text, text.indexOf('\ufffd'));
    throw invalid(label, `line ${line} is not valid ${encoding.toUpperCase()}; save the file as UTF-8`);
  }
}

/** Finds the token that V8's `cause` names in `start`, an excerpt from the start of the text. -1 if it is ambiguous. */
function tokenIndexIn(cause: string, start: string): number {
  const token = /'(.)'$/s.exec(cause)?.[1];
  if (token === undefined) return -1;
  const first = start.indexOf(token);
  return start.slice(0, first).trim() === '' || first === start.lastIndexOf(token) ? first : -1;
}

/** Advice for a syntax error at `index`, if it is something that JavaScript allows and JSON does not. */
function javascriptHintAt(text: string, index: number): string | undefined {
  const before = text.slice(0, index).trimEnd().at(-1);
  const char = text[index] ?? '';
  if (char === '/') return 'JSON has no comments';
  if (before === ',' && /[\]}]/.test(char)) return 'remove the comma after the last item';
  if (char === "'" || (before === '{' && /\w/.test(char))) return 'put names and text in double quotes';
  return undefined;
}

/** Reads the cause, and its index in `text` if that can be told, from one of V8's `JSON.parse` errors. */
function locateSyntaxError(text: string, message: string): { cause: string; index: number } {
  const quoted = /^(.*?), (\.\.\.)?"(.*)"(\.\.\.)? is not valid JSON$/s.exec(message);
  if (quoted) {
    const [, cause = '', isCutAtStart, excerpt = ''] = quoted;
    // An excerpt that is cut at its start has ten characters before the bad token.
    return { cause, index: isCutAtStart ? text.indexOf(excerpt) + 10 : tokenIndexIn(cause, excerpt) };
  }
  const positioned = /^(.*?)(?: in JSON)? at position (\d+)/s.exec(message);
  return positioned ? { cause: positioned[1]!, index: Number(positioned[2]) } : { cause: message, index: -1 };
}

/** Rewords V8's error with a line number, and without the text that V8 quotes, which may be part of a secret. */
function syntaxProblem(text: string, message: string): string {
  const { cause, index } = locateSyntaxError(text, message);
  if (index < 0) return `it is not valid JSON: ${cause}`;
  return `it is not valid JSON at line ${lineAt(text, index)}: ${javascriptHintAt(text, index) ?? cause}`;
}

/** `JSON.parse` would turn the id 9007199254740993 into another id. */
function refuseRoundedNumbers(text: string, label: string): void {
  if (!/\d{16}|\de\+?\d{3}/i.test(text)) return;
  const withoutStrings = text.replaceAll(/\\./g, '').replaceAll(/"[^"]*"/g, '');
  for (const [token] of withoutStrings.matchAll(/-?\d[\d.e+-]*/gi)) {
    const intact = /[.e]/i.test(token) ? Number.isFinite(Number(token)) : Number.isSafeInteger(Number(token));
    if (!intact)
      throw invalid(label, `the number ${token.slice(0, 40)} is too large to keep exactly; put it in quotes`);
  }
}

function parseJson(text: string, label: string): unknown {
  if (text.trim() === '') throw invalid(label, 'it is empty; write {} for no values');
  let value: unknown;
  try {
    value = JSON.parse(text);
  } catch (error) {
    throw invalid(label, syntaxProblem(text, messageOf(error)));
  }
  refuseRoundedNumbers(text, label);
  return value;
}

export async function readText(path: string, maxBytes: number): Promise<string> {
  return decode(await readBytes(path, maxBytes), labelOf(path));
}

export async function readJson(path: string, maxBytes: number): Promise<unknown> {
  return parseJson(await readText(path, maxBytes), labelOf(path));
}

/** Parses a value that was given either as `text` on the command line or in `file`. Undefined if neither was given. */
export async function readJsonArgument(
  what: 'args' | 'input' | 'value',
  text: string | undefined,
  file: string | undefined,
  maxPayloadBytes: number,
): Promise<unknown> {
  if (file === undefined) return text === undefined ? undefined : parseJson(text, what);
  if (text !== undefined)
    throw invalid(`--${what}-file`, `give the ${what} in a file or on the command line, not both`);
  // Indented, or in UTF-16, a file is several times the size of its value.
  return readJson(file, Math.min(maxPayloadBytes * 4, 2 ** 28));
}
