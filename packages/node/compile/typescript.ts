// Compiles with TypeScript itself the files whose meaning depends on their tsconfig. jiti's Babel knows no tsconfig,
// and does the rest: it starts faster, and only strips types.
import type * as TS from 'typescript6';
import { requireInstalled } from '../installation.ts';
import { type CompilerOptions, compilerOptionsOf } from './tsconfig.ts';

const IS_JSX = /\.[jt]sx$/;
const IS_TYPESCRIPT = /\.[cm]?tsx?$/;
const OLDER_THAN_CLASS_FIELDS = /^es([356]|201\d|202[01])$/i;

/** The options to give TypeScript, or undefined if Babel would compile this file to the same effect. */
export function typeScriptOptionsFor(file: string, source: string): CompilerOptions | undefined {
  const hasJsx = IS_JSX.test(file);
  const mayHaveClass = IS_TYPESCRIPT.test(file) && /\bclass\b/.test(source);
  if (!hasJsx && !mayHaveClass) return undefined;

  const tsconfig = compilerOptionsOf(file);
  // Without a tsconfig, decorators are the legacy kind, as they are in Babel.
  const given = tsconfig ?? { experimentalDecorators: true, emitDecoratorMetadata: true };
  const useDefineForClassFields = given.useDefineForClassFields ?? !OLDER_THAN_CLASS_FIELDS.test(given.target ?? '');
  const mayHaveDecorator = tsconfig !== undefined && /(?<!['"]|\* )@[\p{ID_Start}_$(]/u.test(source);
  if (!hasJsx && !mayHaveDecorator && useDefineForClassFields && !/\baccessor\s/.test(source)) return undefined;

  const { experimentalDecorators, emitDecoratorMetadata, jsx, jsxFactory, jsxFragmentFactory, jsxImportSource } = given;
  // `preserve` leaves JSX to a bundler, and those use the automatic runtime unless a factory is named.
  const isClassicJsx = jsx === 'react' || jsxFactory !== undefined;
  return {
    experimentalDecorators,
    emitDecoratorMetadata: experimentalDecorators && emitDecoratorMetadata,
    // It decides the metadata of `string | null`.
    strictNullChecks: given.strictNullChecks ?? given.strict ?? false,
    useDefineForClassFields,
    ...(isClassicJsx ? { jsx: 'react', jsxFactory, jsxFragmentFactory } : { jsx: 'react-jsx', jsxImportSource }),
  };
}

/** Gives JavaScript with its imports and exports as they were. Throws on a syntax error. */
export function compileTypeScript(
  file: string,
  source: string,
  options: CompilerOptions,
): { code: string; map: string } {
  const ts = requireInstalled('./vendor/typescript.cjs') as typeof TS;
  // ES2022 has neither decorators nor `accessor`, which Node lacks too.
  const output = { target: 'es2022', module: 'preserve', sourceMap: true, removeComments: true };
  const { outputText, sourceMapText, diagnostics } = ts.transpileModule(source, {
    // By the extensions .mts and .cts, TypeScript would choose the module syntax.
    fileName: file.replace(/\.[cm]ts$/, '.ts'),
    compilerOptions: ts.convertCompilerOptionsFromJson({ ...options, ...output }, '.').options,
    reportDiagnostics: true,
  });
  const problem = diagnostics?.find((each) => each.file !== undefined);
  if (problem) {
    const { line, character } = problem.file!.getLineAndCharacterOfPosition(problem.start ?? 0);
    throw new SyntaxError(
      `${ts.flattenDiagnosticMessageText(problem.messageText, ' ')} ${file}:${line + 1}:${character}`,
    );
  }
  return { code: outputText.replace(/\n\/\/# sourceMappingURL=.*$/, ''), map: sourceMapText! };
}
