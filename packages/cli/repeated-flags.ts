// Warns when a flag that takes one value is given several times. Commander keeps the last without a word.
import type { Command, Option } from 'commander';
import { show } from '../core/index.ts';

const MAY_HOLD_SECRETS = new Set(['--secret', '--auth', '--storage', '--input']);

function withSubcommands(command: Command): Command[] {
  return [command, ...command.commands.flatMap(withSubcommands)];
}

/** Call it once the program has all its flags, and before it parses. */
export function warnOfRepeatedFlags(program: Command, warn: (message: string) => void): void {
  const seen = new Set<Option>();
  const warnings = new Map<Option, string>();
  for (const command of withSubcommands(program)) {
    for (const option of command.options.filter(({ required, optional }) => required || optional)) {
      command.on(`option:${option.name()}`, () => {
        const value: unknown = command.getOptionValue(option.attributeName());
        if (seen.has(option) && !Array.isArray(value)) {
          const last = MAY_HOLD_SECRETS.has(option.long!) ? '' : `, ${show(value)},`;
          warnings.set(option, `warning: ${option.long} is given more than once, and only the last${last} counts`);
        }
        seen.add(option);
      });
    }
  }
  program.hook('preAction', () => {
    // A supervisor has warned already, and gives each child a second `--name`.
    if (!('member' in program.opts())) for (const warning of warnings.values()) warn(warning);
  });
}
