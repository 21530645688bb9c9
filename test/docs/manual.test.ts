import { cpSync, existsSync, readdirSync, symlinkSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { ENQUEUE_OPTION_NAMES, SETTING_CHECKS } from '../../dist/core/index.js';
import { blocksOf, FENCE, PAGES, read, typeErrors } from './support.ts';
import { ROOT, tempProject } from '../support/index.ts';

const EXTENSIONS = { ts: 'ts', typescript: 'ts', js: 'js', javascript: 'js', mjs: 'mjs', cjs: 'cjs' };

/** Each page is a folder, so its blocks can import one another. Errors name the line of the page. */
async function errorsInBlocks(pages: Record<string, string>) {
  const files: Record<string, string> = {};
  const origins = new Map<string, { page: string; line: number }>();
  for (const [page, text] of Object.entries(pages)) {
    for (const { language, code, line, file } of blocksOf(text).filter(({ language }) => language in EXTENSIONS)) {
      const named = file && `${page}/${file}`;
      const path = named && !origins.has(named) ? named : `${page}/line-${line}.${EXTENSIONS[language]}`;
      files[path] = code;
      origins.set(path, { page, line });
    }
  }
  const project = tempProject(files);
  cpSync(join(ROOT, 'test/fixtures/docs'), project, { recursive: true });
  for (const name of readdirSync(join(ROOT, 'node_modules')).filter((name) => !name.startsWith('.'))) {
    const link = join(project, 'node_modules', name);
    if (!existsSync(link)) symlinkSync(join(ROOT, 'node_modules', name), link, 'junction');
  }
  const loose = { allowJs: true, checkJs: true, noImplicitAny: false, allowImportingTsExtensions: true };
  const errors = await typeErrors(project, {
    ...loose,
    experimentalDecorators: true,
    moduleDetection: 'force',
    skipLibCheck: true,
  });
  return errors.map((error) =>
    error.replace(/^(.+?)\((\d+),\d+\)/, (whole, path, line) => {
      const origin = origins.get(path);
      return origin ? `${origin.page}:${origin.line + Number(line)}` : whole;
    }),
  );
}

describe('code blocks', () => {
  test('in the README and the docs type-check against the built package', async () => {
    expect(await errorsInBlocks(Object.fromEntries(PAGES.map((page) => [page, read(page)])))).toEqual([]);
  });

  test.each(['ts', 'js'])('in %s are reported by line if they misuse the API', async (language) => {
    const page = `# Title\n\n\`\`\`${language}\nawait JR.enqueue('greet', {}, { delay: 5 });\n\`\`\`\n`;
    expect(await errorsInBlocks({ 'a.md': page })).toEqual([expect.stringMatching(/^a\.md:4: .*'delay'/)]);
  });
});

const proseOf = (page: string) => read(page).replaceAll(FENCE, '');

const anchorsOf = (page: string) =>
  Array.from(proseOf(page).matchAll(/^#+ (.*)/gm), ([, title]) =>
    title!
      .toLowerCase()
      .replaceAll(/[^\p{L}\d _-]/gu, '')
      .replaceAll(' ', '-'),
  );

const linksOf = (page: string) =>
  Array.from(proseOf(page).matchAll(/\]\((?!\w+:)([^)\s]+)\)/g), ([, link]) => {
    const [path, anchor] = link!.split('#');
    return { link, anchor, target: path ? join(dirname(page), path) : page };
  });

describe('links', () => {
  test('lead to files and headings that exist', () => {
    const broken = PAGES.flatMap((page) =>
      linksOf(page)
        .filter(
          ({ target, anchor }) => !existsSync(join(ROOT, target)) || (anchor && !anchorsOf(target).includes(anchor)),
        )
        .map(({ link }) => `${page}: ${link}`),
    );
    expect(broken).toEqual([]);
  });

  test('lead from the README to every page', () => {
    expect(linksOf('README.md').map(({ target }) => target)).toEqual(expect.arrayContaining(PAGES.slice(1)));
  });

  test('name only npm scripts that exist', () => {
    const named = PAGES.flatMap((page) => Array.from(read(page).matchAll(/npm run ([\w:-]+)/g), ([, name]) => name));
    expect(Object.keys(JSON.parse(read('package.json')).scripts)).toEqual(expect.arrayContaining([...new Set(named)]));
  });
});

const found = (text: string, pattern: RegExp) => Array.from(text.matchAll(pattern), ([, name]) => name!);

function membersOf(file: string, declaration: string) {
  const body = new RegExp(`^export (?:declare )?${declaration}\\b[^]*?^}`, 'm').exec(read(`dist/${file}.d.ts`))![0];
  return found(body, /^ {4}(?:readonly )?(?!constructor)(\w+)[?:(<]/gm);
}

const ALL = ['jobs', 'enqueuing', 'scheduling', 'workflows', 'events', 'settings', 'deployment'];

test.each([
  ['setting', ['settings'], Object.keys(SETTING_CHECKS)],
  ['enqueue option', ['enqueuing'], ENQUEUE_OPTION_NAMES],
  ['job option', ['jobs'], membersOf('node/types', 'interface JobOptions')],
  ['hook', ['jobs'], membersOf('node/types', 'interface Hooks')],
  ['member of ctx', ['jobs'], membersOf('node/types', 'interface JobContext').map((name) => `ctx.${name}`)],
  ['member of a node', ['deployment'], membersOf('node/types', 'interface NodeHandle').map((name) => `node.${name}`)],
  ['method of JR', ALL, membersOf('job-reactor/reactor', 'class JobReactor').map((name) => `JR.${name}`)],
  ['event', ['events'], found(read('packages/job-reactor/events.ts'), /'((?:job|node):\w+)':/g)],
  ['error code', ['errors'], found(read('dist/core/errors.d.ts'), /'([A-Z_]+)'/g)],
])('every %s can be looked up', (_, pages, names) => {
  const text = pages.map((page) => proseOf(`docs/${page}.md`)).join('\n');
  expect(names.length).toBeGreaterThan(4);
  expect(names.filter((name) => !new RegExp(`\`${name}\\b`).test(text))).toEqual([]);
});
