import {
  type Check,
  check,
  invalid,
  positiveDuration,
  SECOND,
  SETTING_CHECKS,
  type Settings,
  time,
} from '../../core/index.ts';
import type { TestOptions } from './types.ts';

/** The settings that say where jobs are kept and how processes reach each other. */
const WIRING = [
  'storage',
  'namespace',
  'shards',
  'host',
  'port',
  'nodes',
  'distributors',
  'listen',
  'secret',
  'tls',
] as const;
export type Wiring = (typeof WIRING)[number];

export interface Plan {
  inline: boolean;
  now: number;
  patience: number;
  settings: Settings;
}

const refused: Check<never> = (_value, path) => {
  throw invalid(path, 'a test reactor has its own storage and no sockets; leave this out');
};

const start: Check<number> = (value, path) => {
  const ms = time(value, path);
  // The runtime reads a time of 0 as "never".
  if (ms === 0) throw invalid(path, 'the clock must start after 1970-01-01T00:00Z');
  return ms;
};

const fields = check.shape({
  ...SETTING_CHECKS,
  ...Object.fromEntries(WIRING.map((name) => [name, refused])),
  inline: check.boolean,
  now: start,
  patience: positiveDuration,
});

export function readOptions(options: TestOptions): Plan {
  const { inline = false, now = Date.now(), patience = 2 * SECOND, ...checked } = fields(options, '');
  // As they were typed, since the runtime checks them again.
  const settings = Object.fromEntries(Object.entries(options).filter(([name]) => name in checked));
  return { inline, now, patience, settings };
}
