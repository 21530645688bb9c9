// Settings from `JR_*` variables: `maxAttempts` is `JR_MAX_ATTEMPTS`.
import { invalid } from '../check/messages.ts';
import { SETTING_CHECKS, type Settings } from './settings.ts';
import { splitList, unquote } from './typed-text.ts';

/** Taken as they are, even where they look like JSON: a secret of digits is still a string. */
const TEXT = new Set(['storage', 'namespace', 'host', 'secret', 'name', 'listen', 'jobDirectory', 'logLevel']);
/** Items set apart by commas. */
const LISTS = new Set(['nodes', 'distributors', 'queues']);
/** Those that may be true or false, and so also `yes`, `OFF` or `1`. */
const SWITCHES = /^(tls|retryJobsAtStart|alwaysUseSpecifiedNode|mergeJobItselfToArgs|remove\w+Jobs)$/;

function parse(setting: string, value: string, variable: string): unknown {
  if (setting === 'jobDirectory' && value.toLowerCase() === 'false') return false;
  if (TEXT.has(setting)) return value;
  if (LISTS.has(setting)) return splitList(value);
  if (SWITCHES.test(setting) && /^(true|yes|on|1)$/i.test(value)) return true;
  if (SWITCHES.test(setting) && /^(false|no|off|0)$/i.test(value)) return false;
  if (/^false$/i.test(value)) return false;
  try {
    return JSON.parse(value);
  } catch {
    if (value.startsWith('{')) throw invalid(variable, 'it is not valid JSON');
    // A duration such as `30s` needs no quotes.
    return value;
  }
}

export function variableOf(setting: string): string {
  return `JR_${setting.replaceAll(/[A-Z]/g, '_$&').toUpperCase()}`;
}

/** Returns the values as they were given, having checked each, so that an error names the variable. */
export function settingsFromEnvironment(environment: Record<string, string | undefined>): Settings {
  const settings: Record<string, unknown> = {};
  for (const [setting, check] of Object.entries(SETTING_CHECKS)) {
    const variable = variableOf(setting);
    // An env file saved on Windows leaves a carriage return on each value.
    const text = environment[variable]?.trim() ?? '';
    // Quotes may be part of a secret, and both ends must read it alike.
    const value = setting === 'secret' ? text : unquote(text);
    if (!value) continue;
    settings[setting] = parse(setting, value, variable);
    check(settings[setting], variable);
  }
  return settings;
}
