// The options of `testReactor`: three of its own, and most settings.
import { BadValue, check, positiveDuration, SECOND, SETTING_CHECKS, type Settings, time } from '../../core/index.ts';
import { CONNECTION_SETTINGS, type TestOptions } from './types.ts';

interface CheckedTestOptions {
  inline: boolean;
  now: number;
  patience: number;
  settings: Settings;
}

const refused = check.never('a test reactor has its own storage and no sockets; leave this out');

const startTime = check.transform(time, (ms) => {
  // Storage and nodes read a time of 0 as "never".
  if (ms === 0) throw new BadValue('the clock must start after 1970-01-01T00:00Z');
  return ms;
});

const checkOptions = check.shape({
  ...SETTING_CHECKS,
  ...Object.fromEntries(CONNECTION_SETTINGS.map((name) => [name, refused])),
  inline: check.boolean,
  now: startTime,
  patience: positiveDuration,
});

export function readOptions(options: TestOptions): CheckedTestOptions {
  const { inline = false, now = Date.now(), patience = 2 * SECOND, ...checkedSettings } = checkOptions(options);
  // The settings are passed on as they were given, since the runtime checks them again.
  const settings = Object.fromEntries(Object.entries(options).filter(([name]) => name in checkedSettings));
  return { inline, now, patience, settings };
}
