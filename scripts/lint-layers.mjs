// An oxlint plugin: a layer in packages/ imports only from earlier rows, and only through their index.ts.
import { dirname, relative, resolve, sep } from 'node:path';
import { fileURLToPath } from 'node:url';

/**
 * @typedef {{ value?: unknown }} Specifier The syntax node of the string in an import.
 * @typedef {{ filename: string, report(problem: { node: Specifier, message: string }): void }} RuleContext
 */

const ROWS = [
  ['core'],
  ['wire'],
  ['storage'],
  ['distributor', 'node', 'monitor'],
  ['job-reactor'],
  ['dashboard', 'cli'],
];
const PACKAGES = fileURLToPath(new URL('../packages', import.meta.url));

/** @param {string} layer */
const rowOf = (layer) => ROWS.findIndex((row) => row.includes(layer));
/** @param {string} file */
const locate = (file) => relative(PACKAGES, file).split(sep);

/**
 * @param {string} file
 * @param {string} specifier
 */
function problem(file, specifier) {
  if (/^job-reactor(\/|$)/.test(specifier)) return 'import a layer by its relative path, not by the package name';
  if (!specifier.startsWith('.')) return undefined;
  const [from] = locate(file);
  const [to, ...path] = locate(resolve(dirname(file), specifier));
  if (from === to) return undefined;
  if (rowOf(to) === -1) return `${specifier} is not in a layer`;
  // `jr dashboard` serves the dashboard, so the commands may import it; the reverse is refused.
  const allowed = rowOf(to) < rowOf(from) || (from === 'cli' && to === 'dashboard');
  if (!allowed) return `${from} may not import ${to}; move what they share to an earlier layer`;
  return path.join('/') === 'index.ts' ? undefined : `import ${to} through its index.ts`;
}

/** @param {RuleContext} context */
function create(context) {
  /** @param {{ source?: Specifier | null }} node */
  function check({ source }) {
    if (typeof source?.value !== 'string') return;
    const message = problem(context.filename, source.value);
    if (message) context.report({ node: source, message });
  }
  return {
    ImportDeclaration: check,
    ImportExpression: check,
    ExportAllDeclaration: check,
    ExportNamedDeclaration: check,
    TSImportType: check,
  };
}

export default { meta: { name: 'layers' }, rules: { 'point-down': { create } } };
