// Reads what a source file's tsconfig says about compiling it.
import { dirname, resolve } from 'node:path';
import {
  createFilesMatcher,
  createPathsMatcher,
  getTsconfig,
  parseTsconfig,
  type TsConfigJson,
  type TsConfigResult,
} from 'get-tsconfig';
import { messageOf } from '../../core/index.ts';

export type CompilerOptions = TsConfigJson.CompilerOptions;

const nearestByFolder = new Map<string, TsConfigResult | undefined>();
const reported = new Set<string>();

/** A production image often lacks the package that a tsconfig extends, and most job files compile without it. */
function unlessBroken<T>(read: () => T): T | undefined {
  try {
    return read();
  } catch (error) {
    const warning = `job-reactor ignores a tsconfig that it cannot read: ${messageOf(error)}`;
    if (!reported.has(warning)) process.emitWarning(warning);
    reported.add(warning);
    return undefined;
  }
}

function nearestTsconfig(file: string): TsConfigResult | undefined {
  if (/[\\/]node_modules[\\/]/.test(file)) return undefined;
  const folder = dirname(file);
  if (!nearestByFolder.has(folder)) nearestByFolder.set(folder, unlessBroken(() => getTsconfig(folder)) ?? undefined);
  return nearestByFolder.get(folder);
}

/** The project that lists `file`, if the tsconfig leaves it to one of its `references`. */
function referencedProject(tsconfig: TsConfigResult, file: string): TsConfigResult | undefined {
  const { references = [] } = tsconfig.config;
  if (references.length === 0 || createFilesMatcher(tsconfig)(file)) return undefined;
  return references
    .map(({ path }) => resolve(dirname(tsconfig.path), path, path.endsWith('.json') ? '' : 'tsconfig.json'))
    .map((path) => ({ path, config: parseTsconfig(path) }))
    .find((project) => createFilesMatcher(project)(file));
}

/** Undefined if the file has no tsconfig. */
export function compilerOptionsOf(file: string): CompilerOptions | undefined {
  const nearest = nearestTsconfig(file);
  if (!nearest) return undefined;
  const { config } = unlessBroken(() => referencedProject(nearest, file)) ?? nearest;
  return config.compilerOptions ?? {};
}

/** The path of the file's tsconfig, if that sets `paths` or `baseUrl`. */
export function tsconfigWithPaths(file: string): string | undefined {
  const nearest = nearestTsconfig(file);
  return nearest && unlessBroken(() => createPathsMatcher(nearest)) ? nearest.path : undefined;
}
