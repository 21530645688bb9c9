// Flags, then `JR_*` variables, then the config file.
import { dirname, resolve } from 'node:path';
import {
  check,
  type Config,
  invalid,
  messageOf,
  nearest,
  resolveSettings,
  SETTING_CHECKS,
  type Settings,
  settingsFromEnvironment,
  unquote,
  variableOf,
} from '../core/index.ts';
import { findConfigFile, readConfigFile } from './config-file.ts';
import { hintAtUnreadEnvFile } from './env-file.ts';
import { numeric } from './flags.ts';
import { tell } from './program.ts';

/** Settings that mean nothing to the library. */
export const COMMAND_CHECKS = {
  processes: check.integer(1, 256),
  pidFile: check.path,
  metricsPort: check.integer(0, 65_535),
  metricsHost: check.text,
  dashboardAuth: check.custom((value) => {
    if (typeof value === 'string' && /^[^:]+:./s.test(value)) return value;
    throw new check.BadValue('it must be a user and a password, as "user:password"');
  }),
};
export type CommandSettings = check.Checked<typeof COMMAND_CHECKS>;

export interface Loaded {
  /** As the user gave them, for the library. */
  settings: Settings;
  /** The same, checked and with their defaults. */
  config: Config;
  own: CommandSettings;
}

/** A flag has the name of its setting, but for these. */
const FLAG_OF: Record<string, string> = { jobDirectory: 'jobs', distributors: 'distributor', dashboardAuth: 'auth' };
const ALL_CHECKS = { ...SETTING_CHECKS, ...COMMAND_CHECKS };

type Layer = Record<string, unknown>;

function fromFlags(flags: Layer): Layer {
  const entries = Object.keys(ALL_CHECKS).map((setting) => [setting, flags[FLAG_OF[setting] ?? setting]] as const);
  return Object.fromEntries(entries.filter(([, value]) => value !== undefined));
}

function fromEnvironment(): Layer {
  const layer: Layer = { ...settingsFromEnvironment(process.env) };
  for (const [setting, checkValue] of Object.entries(COMMAND_CHECKS)) {
    const text = unquote(process.env[variableOf(setting)] ?? '');
    if (text) layer[setting] = checkValue(setting === 'pidFile' ? text : numeric(text), variableOf(setting));
  }
  return layer;
}

/** Only a warning: the app, or Kubernetes for a service named `jr`, may set variables that are not ours. */
function warnOfMisspeltVariables(): void {
  const known = [...Object.keys(ALL_CHECKS), 'config'].map((setting) => variableOf(setting).slice(3));
  for (const variable of Object.keys(process.env)) {
    if (!variable.startsWith('JR_') || known.includes(variable.slice(3))) continue;
    const guess = variable === 'JR_JOBS' ? 'JOB_DIRECTORY' : nearest(variable.slice(3), known);
    if (guess) tell(`warning: ${variable} is not a setting, and is ignored; did you mean JR_${guess}?`);
  }
}

async function fromFile(file: string | undefined): Promise<Layer> {
  if (file === undefined) return {};
  const entries = Object.entries(await readConfigFile(file));
  const layer = Object.fromEntries(entries.filter(([, value]) => value !== undefined));
  try {
    check.shape(ALL_CHECKS)(layer, '');
  } catch (error) {
    throw invalid(file, messageOf(error));
  }
  // So that a file means the same from any working directory.
  for (const path of ['jobDirectory', 'pidFile']) {
    if (typeof layer[path] === 'string') layer[path] = resolve(dirname(file), layer[path]);
  }
  return layer;
}

export async function loadSettings(flags: { config?: string; auth?: string }): Promise<Loaded> {
  // The file comes first, as it may set variables, with dotenv for one.
  const file = await fromFile(flags.config ?? (unquote(process.env.JR_CONFIG ?? '') || findConfigFile()));
  if (!('member' in flags || 'watched' in flags)) {
    warnOfMisspeltVariables();
    await hintAtUnreadEnvFile(Object.keys(fromFlags(flags)).map(variableOf));
  }
  const entries = Object.entries({ ...file, ...fromEnvironment(), ...fromFlags(flags) });
  const settings: Settings = Object.fromEntries(entries.filter(([name]) => name in SETTING_CHECKS));
  const own: CommandSettings = Object.fromEntries(entries.filter(([name]) => name in COMMAND_CHECKS));
  return { settings, own, config: resolveSettings(settings) };
}
