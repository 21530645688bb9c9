// Copies the declarations that the entries reach, and no others, to dist/types/ and dist/cjs/. The rest mention
// libraries that users do not install, and need a newer TypeScript than they may have.
import { readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join, posix } from 'node:path';
import { DIST, writeToDist } from './files.mjs';

/** @import * as TS from 'typescript6' */
/** @type {typeof TS} */
const ts = createRequire(import.meta.url)('typescript6');

/** @type {Map<string, DeclarationFile>} */
const files = new Map();

/** @param {string} module A path in dist/, with no extension. */
function fileOf(module) {
  const file = files.get(module) ?? new DeclarationFile(module);
  files.set(module, file);
  return file;
}

/** @param {TS.Statement} statement */
function namesDeclaredBy(statement) {
  const declarations = ts.isVariableStatement(statement) ? statement.declarationList.declarations : [statement];
  return declarations.map((each) => /** @type {{ name?: TS.Identifier }} */ (each).name?.text);
}

/**
 * The `a` and `b as c` of `import { a, b as c }` or `export { a, b as c }`.
 * @param {TS.Statement} statement
 * @returns {readonly (TS.ImportSpecifier | TS.ExportSpecifier)[] | undefined}
 */
function listOf(statement) {
  let clause;
  if (ts.isImportDeclaration(statement)) clause = statement.importClause?.namedBindings;
  if (ts.isExportDeclaration(statement)) clause = statement.exportClause;
  return clause && 'elements' in clause ? clause.elements : undefined;
}

/**
 * The `a` of `import a`, `import * as a` or `export * as a`.
 * @param {TS.ImportDeclaration | TS.ExportDeclaration} statement
 */
function wholeModuleName(statement) {
  if (ts.isImportDeclaration(statement) && statement.importClause?.name) return statement.importClause.name.text;
  const clause = ts.isImportDeclaration(statement) ? statement.importClause?.namedBindings : statement.exportClause;
  return clause && 'name' in clause ? clause.name.text : undefined;
}

class DeclarationFile {
  /** @type {Set<TS.Node>} Statements, and items of import and export lists. */
  #kept = new Set();
  /** @type {Map<string, boolean>} Whether the file has each name that it has been asked for. */
  #found = new Map();
  #module;
  #source;

  /** @param {string} module */
  constructor(module) {
    const text = readFileSync(join(DIST, `${module}.d.ts`), 'utf8');
    this.#module = module;
    this.#source = ts.createSourceFile(`${module}.d.ts`, text, ts.ScriptTarget.Latest, true);
  }

  /**
   * Keeps what the file declares, imports or exports as `name`, with all that it refers to. Returns false if it has no
   * such name. The name `*` keeps the whole file.
   * @param {string} name
   * @returns {boolean}
   */
  keep(name) {
    if (this.#found.has(name)) return this.#found.get(name) === true;
    this.#found.set(name, true);
    const matching = this.#source.statements.filter((statement) => this.#keepIn(statement, name));
    for (const statement of matching) this.#kept.add(statement);
    this.#found.set(name, matching.length > 0);
    return matching.length > 0;
  }

  /** The kept part of the file, or '' if there is none. */
  print() {
    const kept = this.#source.statements.filter((statement) => this.#kept.has(statement));
    const texts = kept.map((statement) => {
      const items = listOf(statement)?.filter((item) => this.#kept.has(item));
      if (!items) return statement.getFullText();
      const list = `{ ${items.map((item) => item.getText()).join(', ')} }`;
      return `\n${statement.getText().replace(/\{[^]*\}/, () => list)}`;
    });
    // Without `export {}`, a declaration file exports even what it does not mark.
    return texts.length > 0 ? `${texts.join('').trim()}\nexport {};\n` : '';
  }

  /**
   * @param {TS.Statement} statement
   * @param {string} name
   */
  #keepIn(statement, name) {
    /** @param {string | undefined} own */
    const isWanted = (own) => name === '*' || own === name;
    if (!ts.isImportDeclaration(statement) && !ts.isExportDeclaration(statement)) {
      if (!namesDeclaredBy(statement).some(isWanted)) return false;
      this.#keepReferences(statement);
      return true;
    }

    const origin = statement.moduleSpecifier ? this.#imported(statement.moduleSpecifier) : this;
    const list = listOf(statement);
    if (list) {
      const items = list.filter((item) => isWanted(item.name.text));
      for (const item of items) {
        this.#kept.add(item);
        origin?.keep((item.propertyName ?? item.name).text);
      }
      return items.length > 0 || (name === '*' && origin !== this);
    }
    const alias = wholeModuleName(statement);
    if (alias === undefined) return ts.isExportDeclaration(statement) && origin?.keep(name) === true;
    if (isWanted(alias)) origin?.keep('*');
    return isWanted(alias);
  }

  /** @param {TS.Node} node */
  #keepReferences(node) {
    if (ts.isImportTypeNode(node) && ts.isLiteralTypeNode(node.argument)) {
      this.#imported(node.argument.literal)?.keep(node.qualifier?.getText().split('.')[0] ?? '*');
    } else if (ts.isIdentifier(node)) {
      // The name of a member or a parameter refers to nothing.
      const { name, right, qualifier, parameterName } = /** @type {Record<string, unknown>} */ ({ ...node.parent });
      if (![name, right, qualifier, parameterName].includes(node)) this.keep(node.text);
    }
    ts.forEachChild(node, (child) => this.#keepReferences(child));
  }

  /**
   * Undefined for another package.
   * @param {TS.Node} specifier
   */
  #imported(specifier) {
    const path = /^.(\..*)\.[jt]s.$/.exec(specifier.getText())?.[1];
    return path === undefined ? undefined : fileOf(posix.join(posix.dirname(this.#module), path));
  }
}

/** @param {string[]} entries */
export function writePublicTypes(entries) {
  for (const entry of entries) fileOf(entry).keep('*');
  for (const [module, file] of files) {
    const text = file.print();
    if (text) for (const folder of ['types', 'cjs']) writeToDist(`${folder}/${module}.d.ts`, text);
  }
}
