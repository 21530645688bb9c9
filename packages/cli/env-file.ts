// `--env-file`, and the hint about a `.env` that was not read.
//
// Node 20's `util.parseEnv` will not do: it keeps a byte-order mark, and joins a malformed line to the next name.
import { statSync } from 'node:fs';
import { invalid } from '../core/index.ts';
import { readText } from './json-input.ts';
import { tell } from './program.ts';

const MAX_BYTES = 2 ** 20;
/** A blank line, a comment, or a bare name, which to Docker means "as in the environment". */
const NOTHING = /^\s*(#.*|(export\s+)?\w+\s*)?$/;
const ASSIGNMENT = /^\s*(?:export\s+)?(?<name>[\w.-]+)\s*=(?<value>.*)$/s;
/** A value in quotes, which may span lines, and then at most a comment. */
const QUOTED = /^(?<quoted>"(?:\\"|[^"])*"|'[^']*'|`[^`]*`|“[^”]*”|‘[^’]*’)[^\S\n]*(?:#.*)?(?=\n|$)/;
const ESCAPES: Record<string, string> = { '\\n': '\n', '\\r': '\r', '\\"': '"' };

function withoutQuotes(quoted: string): string {
  const inner = quoted.slice(1, -1);
  return quoted.startsWith('"') ? inner.replaceAll(/\\[nr"]/g, (escape) => ESCAPES[escape]!) : inner;
}

/** No message shows a line's text, which may be a secret. */
async function readEnvFile(file: string, warn: (message: string) => void): Promise<Map<string, string>> {
  const lines = (await readText(file, MAX_BYTES)).split(/\r\n?|\n/);
  const variables = new Map<string, string>();
  for (let index = 0; index < lines.length; index++) {
    if (NOTHING.test(lines[index]!)) continue;
    const place = `line ${index + 1}`;
    const { name, value = '' } = ASSIGNMENT.exec(lines[index]!)?.groups ?? {};
    if (name === undefined) throw invalid(file, `${place} is not NAME=value; start a comment with #`);

    const opensQuote = /^\s*["'`“‘]/.test(value);
    const rest = opensQuote ? [value.trimStart(), ...lines.slice(index + 1)].join('\n') : '';
    const quoted = QUOTED.exec(rest)?.groups?.quoted;
    if (quoted !== undefined) {
      variables.set(name, withoutQuotes(quoted));
      index += quoted.split('\n').length - 1;
      continue;
    }
    if (/^\s*(["'`])(?!.*\1)/.test(value)) throw invalid(file, `the quote on ${place} is never closed`);
    const bare = value.replace(/\s#.*/s, '').trim();
    // A shell and Docker keep such a `#`, while Node.js and dotenv start a comment there.
    if (bare.includes('#')) warn(`warning: ${file}: the # on ${place} is read as part of ${name}; quote the value`);
    variables.set(name, bare);
  }
  return variables;
}

/** Adds the files' variables to the environment. A later file wins over an earlier, and the real environment over all. */
export async function loadEnvFiles(files: string[]): Promise<void> {
  for (const file of files.toReversed()) {
    for (const [name, value] of await readEnvFile(file, tell)) process.env[name] ??= value;
  }
}

/** `overridden` are the variables whose settings were given as flags. */
export async function hintAtUnreadEnvFile(overridden: string[]): Promise<void> {
  let variables: Map<string, string>;
  try {
    // It may be a Python environment's folder, or a pipe that would block.
    if (!statSync('.env').isFile()) return;
    variables = await readEnvFile('.env', () => {});
  } catch {
    // Nobody asked for this file, so its faults are not ours to report.
    return;
  }
  const unread = [...variables.keys()].filter(
    (name) => name.startsWith('JR_') && variables.get(name) && !(name in process.env) && !overridden.includes(name),
  );
  if (unread.length > 0) tell(`warning: .env sets ${unread.join(', ')}, but is not read; add --env-file .env`);
}
