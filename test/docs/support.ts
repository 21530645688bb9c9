// Reads the manual as the tests need it.
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { freePort, ROOT, spawnScript, TestProcess } from '../support/index.ts';

export const PAGES = [
  'README.md',
  ...readdirSync(join(ROOT, 'docs'))
    .filter((file) => file.endsWith('.md'))
    .map((file) => `docs/${file}`),
];

export const read = (page: string) => readFileSync(join(ROOT, page), 'utf8');

export const FENCE = /^ *```(\w*).*\n([^]*?)^ *```$/gm;

/** A block whose first line is a comment that names a file is that file. */
export function blocksOf(text: string) {
  return Array.from(text.matchAll(FENCE), ({ 1: language, 2: code, index }) => ({
    language: language!,
    code: code!,
    line: text.slice(0, index).split('\n').length,
    file: /^\/\/ ([\w/.-]+\.[cm]?[jt]s)\b/.exec(code!)?.[1],
  }));
}

/** The files and the two commands of the README's quick start. */
export function quickStart() {
  const blocks = blocksOf(/^## Quick start\n[^]*?^## /m.exec(read('README.md'))![0]);
  const [node, app] = blocks
    .find(({ language }) => language === 'sh')!
    .code.trim()
    .split('\n');
  const files = Object.fromEntries(blocks.flatMap(({ file, code }) => (file ? [[file, code]] : [])));
  return { files, node: node!, app: app! };
}

/** Runs a line as typed in a terminal. Where `npx` finds no command, it fails, and fetches none. */
export function terminal(line: string, cwd: string, env: Record<string, string>) {
  const outsideNpm = Object.fromEntries(
    Object.keys(process.env).flatMap((name) => (/^npm_(?!config_)/.test(name) ? [[name, undefined]] : [])),
  );
  const offline = { npm_config_yes: 'false', npm_config_offline: 'true', npm_config_local_prefix: undefined };
  return new TestProcess('sh', ['-c', `exec ${line}`], { cwd, env: { ...outsideNpm, ...offline, ...env } });
}

export const ownPort = async () => ({ JR_PORT: String(await freePort()) });

/** What a strict TypeScript says of a project, one error a line. */
export async function typeErrors(project: string, options: object = {}, include = ['**/*']) {
  const types = { types: ['node'], typeRoots: [join(ROOT, 'node_modules/@types')] };
  const compilerOptions = { strict: true, noEmit: true, target: 'es2023', module: 'nodenext', ...types, ...options };
  writeFileSync(join(project, 'tsconfig.json'), JSON.stringify({ compilerOptions, include }));
  const tsc = spawnScript(join(ROOT, 'node_modules/typescript/bin/tsc'), ['--pretty', 'false'], { cwd: project });
  const { code } = await tsc.exited;
  return code === 0 ? [] : tsc.output.trim().split(/\n(?=\S)/);
}

/** The package's entries, by the names that users import. */
export const ENTRIES = Object.keys(JSON.parse(read('package.json')).exports)
  .filter((path) => path !== './package.json')
  .map((path) => `job-reactor${path.slice(1)}`);
