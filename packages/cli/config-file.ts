// Finds and reads the settings file, `jr.config.*`. settings.ts checks what it holds.
import { existsSync } from 'node:fs';
import { extname, resolve } from 'node:path';
import { invalid, isRecord, messageOf, show } from '../core/index.ts';
import { importFile } from '../node/index.ts';
import { encodingOf, readBytes, readJson } from './json-input.ts';

const USUAL_NAMES = ['ts', 'js', 'mjs', 'json'].map((extension) => `jr.config.${extension}`);
const MODULE_EXTENSIONS = ['.ts', '.mts', '.cts', '.js', '.mjs', '.cjs'];
const MAX_BYTES = 2 ** 20;

export function findConfigFile(): string | undefined {
  const [found, other] = USUAL_NAMES.filter((name) => existsSync(name));
  if (other) throw invalid(found!, `${other} is here too; remove one, or choose with --config`);
  return found;
}

async function importSettings(file: string): Promise<unknown> {
  if (encodingOf(await readBytes(file, MAX_BYTES)) !== 'utf-8') {
    throw invalid(file, 'Node.js loads only UTF-8 source files; save it as UTF-8');
  }
  try {
    const loaded = await importFile(resolve(file));
    return await (isRecord(loaded) && 'default' in loaded ? loaded.default : loaded);
  } catch (error) {
    throw invalid(file, `it cannot be loaded: ${messageOf(error).split(/\n(?:Require stack|\s+at )/)[0]}`);
  }
}

export async function readConfigFile(file: string): Promise<Record<string, unknown>> {
  const isModule = MODULE_EXTENSIONS.includes(extname(file).toLowerCase());
  const settings = isModule ? await importSettings(file) : await readJson(file, MAX_BYTES);
  if (isRecord(settings)) return settings;
  const form = isModule ? 'export default { concurrency: 10 }' : '{ "concurrency": 10 }';
  throw invalid(file, `${show(settings)} is not an object of settings; write it like ${form}`);
}
