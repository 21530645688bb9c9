// Settings from `JR_*` variables: `maxAttempts` is `JR_MAX_ATTEMPTS`.
import { invalid } from '../check/check.ts';
import { SETTING_CHECKS, type Settings } from './settings.ts';

const TEXT = new Set(['storage', 'namespace', 'host', 'secret', 'name', 'listen', 'jobDirectory', 'logLevel']);
const LISTS = new Set(['nodes', 'distributors', 'queues']);

function parse(setting: string, value: string, variable: string): unknown {
  if (TEXT.has(setting)) return value;
  if (LISTS.has(setting)) return value.split(',').map((item) => item.trim());
  try {
    return JSON.parse(value);
  } catch {
    if (value.startsWith('{')) throw invalid(variable, 'it is not valid JSON');
    return value;
  }
}

export function variableOf(setting: string): string {
  return `JR_${setting.replaceAll(/[A-Z]/g, '_$&').toUpperCase()}`;
}

export function settingsFromEnvironment(environment: Record<string, string | undefined>): Settings {
  const settings: Record<string, unknown> = {};
  for (const [setting, check] of Object.entries(SETTING_CHECKS)) {
    const variable = variableOf(setting);
    // An env file saved on Windows leaves a carriage return on each value.
    const value = environment[variable]?.trim();
    if (!value) continue;
    settings[setting] = parse(setting, value, variable);
    check(settings[setting], variable);
  }
  return settings;
}
