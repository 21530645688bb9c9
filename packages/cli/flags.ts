// Builds commander options that check their value as it is parsed, so that an error names the flag that was typed.
import { type Command, Option } from 'commander';
import { address, type Check, check as checks, SETTING_CHECKS, show, splitList } from '../core/index.ts';
import { loadEnvFiles } from './env-file.ts';
import { tell } from './program.ts';

const nameOf = (usage: string): string => /--[\w-]+/.exec(usage)![0];

/** Parses an integer. Other text is returned as it is, so that the check which follows can quote it in its error. */
export function numeric(text: string): number | string {
  return /^[+-]?\d+$/.test(text.trim()) ? Number(text) : text;
}

export function flag(
  usage: string,
  help: string,
  check: Check<unknown>,
  read = (text: string): unknown => text,
): Option {
  return new Option(usage, help).argParser((text) => {
    const value = read(text);
    check(value, nameOf(usage));
    return value;
  });
}

export function numberFlag(usage: string, help: string, check: Check<unknown>): Option {
  return flag(usage, help, check, numeric);
}

/** A flag that may be repeated. With `separator`, each use may also hold several items. */
export function listFlag(usage: string, help: string, check: Check<unknown>, separator?: ','): Option {
  return new Option(usage, help).argParser((text, earlier: string[] | undefined) => {
    const items = separator ? splitList(text) : [text];
    for (const item of items) check(item, nameOf(usage));
    return [...(earlier ?? []), ...items];
  });
}

/** A flag whose value is one of a few words. It gives the word as `check` spells it. */
export function wordFlag(usage: string, help: string, check: Check<string>): Option {
  return new Option(usage, help).argParser((text) => check(text, nameOf(usage)));
}

/** Wraps a flag that takes names, to warn of `a,b`, which it reads as one. */
export function warnOfCommas(option: Option): Option {
  const parse = option.parseArg!;
  return option.argParser((text, earlier: unknown) => {
    const value = parse(text, earlier);
    const advice = Array.isArray(value) ? `; for several, repeat ${option.long}` : '';
    if (text.includes(',')) tell(`warning: ${option.long} ${show(text)} is read as one name${advice}`);
    return value;
  });
}

/** Adds the flags that say where the jobs are, which `jr` and `jr-node` share. */
export function addConnectionFlags(command: Command): Command {
  const { storage, namespace, shards, secret } = SETTING_CHECKS;
  return command
    .addOption(flag('--storage <url>', '"memory" (default) or a Redis URL, like redis://127.0.0.1:6379/0', storage))
    .addOption(flag('--namespace <name>', 'keeps apps that share a Redis apart (default: jr)', namespace))
    .addOption(numberFlag('--shards <n>', 'the shards of that namespace', shards))
    .addOption(listFlag('--distributor <host:port>', 'an app to dial (default: 127.0.0.1:7411)', address, ','))
    .addOption(flag('--secret <text>', 'the shared secret; JR_SECRET keeps it out of the process list', secret))
    .addOption(flag('--config <file>', 'a settings file (default: jr.config.ts, .js, .mjs or .json)', checks.path))
    .addOption(listFlag('--env-file <file>', 'read variables from this file; may be repeated', checks.path))
    .hook('preAction', async () => {
      const { envFile = [], member, watched } = command.opts<{ envFile?: string[]; member?: number; watched?: true }>();
      // The child of a supervisor or of `--watch` has inherited the variables.
      if (member === undefined && !watched) await loadEnvFiles(envFile);
    });
}
