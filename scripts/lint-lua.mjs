// Runs luacheck on each Lua script as it is assembled for Redis, and prints the findings at their source lines.
// In an assembled script every export is a local, so a name that nothing defines shows as an unknown global.
import { spawnSync } from 'node:child_process';
import { relative } from 'node:path';
import { fileURLToPath } from 'node:url';
import { LUA_CONSTANTS } from '../dist/storage/redis/layout.js';
import { assembleScripts, LUA_FOLDER } from './embed-lua.mjs';
import { findLuacheck } from './tools/luacheck.mjs';

/** @import { SourceLine } from './embed-lua.mjs' */

const OPTIONS = ['--no-config', '--std=lua51', '--max-line-length=120', '--formatter=plain', '--codes'];
const REDIS_GLOBALS = ['redis', 'cjson', 'cmsgpack', 'struct', 'bit'];
/** luacheck's codes for a name or a value that is never used or never set. */
const UNUSED = /^\(W[23]\d\d\)/;

/** The locals that scripts.ts puts before every script. */
const CONSTANTS = Object.keys(LUA_CONSTANTS).map((name) => ({
  text: `local ${name} = 0`,
  file: '../layout.ts',
  number: 1,
}));

/** @param {SourceLine} line */
const placeOf = ({ file, number }) => `${relative('.', fileURLToPath(new URL(file, LUA_FOLDER)))}:${number}`;

/**
 * @param {SourceLine[]} lines
 * @returns {Array<{ file: string, subject: string, message: string, text: string }>} `subject` is the place and the name
 *   that a finding is about, and `text` is the line to print.
 */
function lint(lines) {
  const input = lines.map(({ text }) => `${text}\n`).join('');
  const args = ['-', ...OPTIONS, '--read-globals', ...REDIS_GLOBALS];
  const { status, stdout, stderr, error } = spawnSync(findLuacheck(), args, { input, encoding: 'utf8' });
  const found = error ? [] : [...stdout.matchAll(/^stdin:(\d+):\d+: (.*)$/gm)];
  if (status !== 0 && found.length === 0) throw new Error(`luacheck failed: ${error?.message ?? stderr + stdout}`);

  // A syntax error may be reported just past the last line.
  const lineAt = (/** @type {string} */ number) => lines[Math.min(Number(number), lines.length) - 1];
  return found.map(([, number, assembled]) => {
    const line = lineAt(number);
    const message = assembled.replaceAll(/\bon line (\d+)/g, (_, other) => `at ${placeOf(lineAt(other))}`);
    const name = /'\w+'/.exec(message)?.[0];
    return { file: line.file, subject: `${placeOf(line)} ${name}`, message, text: `${placeOf(line)}: ${message}` };
  });
}

const scripts = assembleScripts().map(({ lines }) => {
  const whole = [...CONSTANTS, ...lines];
  return { files: new Set(whole.map(({ file }) => file)), findings: lint(whole) };
});

/**
 * Scripts share modules, and each needs only part of them. So a name is unused only if no script uses it.
 * @param {ReturnType<typeof lint>[number]} finding
 */
function isReal({ file, message, subject }) {
  if (!UNUSED.test(message)) return true;
  const users = scripts.filter(({ files }) => files.has(file));
  return users.every(({ findings }) =>
    findings.some((other) => other.subject === subject && UNUSED.test(other.message)),
  );
}

const findings = scripts.flatMap((script) => script.findings).filter(isReal);
const problems = new Set(findings.map(({ text }) => text));
for (const problem of problems) console.error(problem);
console.log(`luacheck: ${problems.size} problems in ${scripts.length} scripts`);
if (problems.size > 0) process.exitCode = 1;
