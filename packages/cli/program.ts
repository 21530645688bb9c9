// What `jr` and `jr-node` share: how they parse their arguments, report an error and exit.
import { createRequire } from 'node:module';
import { Command, CommanderError } from 'commander';
import { hasCode, JobReactorError, maskLogin, messageOf, nearest, printable, show } from '../core/index.ts';
import { warnOfRepeatedFlags } from './repeated-flags.ts';

export const EXIT = { ok: 0, failed: 1, usage: 2, interrupted: 130 } as const;

const stdoutFailure = new AbortController();
/** Aborted, with the error as its reason, once standard output can take no more. */
export const stdoutClosed: AbortSignal = stdoutFailure.signal;

/** A problem that the user can put right, so it is printed without a stack. */
export class CliError extends Error {
  readonly exitCode: number;

  constructor(message: string, exitCode: number = EXIT.failed) {
    super(message);
    this.exitCode = exitCode;
  }
}

export function printableLines(text: string): string {
  return text.split(/\r?\n/).map(printable).join('\n');
}

/** Prints a message for a person. It goes to stderr, so that it never mixes with the output that a script reads. */
export function tell(message: string): void {
  process.stderr.write(`${printableLines(message)}\n`);
}

/** Names the first surplus argument, where commander's own error would only count them. */
function refuseExtraWords(_program: Command, command: Command): void {
  const { args, registeredArguments: wanted, commands } = command;
  const extra = wanted.at(-1)?.variadic ? undefined : args[wanted.length];
  if (extra === undefined) return;
  const subcommands = commands.map((each) => each.name());
  const guess = nearest(extra, subcommands);
  const usage = command.createHelp().commandUsage(command);
  const advice = guess ? `did you mean "${guess}"?` : `the usage is \`${usage}\`, and --help lists the options`;
  throw new CliError(`${show(extra)} is not expected here; ${advice}`, EXIT.usage);
}

export function createProgram(name: string): Command {
  const { version } = createRequire(import.meta.url)('../../package.json') as { version: string };
  return new Command(name)
    .version(version, '-v, --version', 'print the version')
    .helpOption('-h, --help', 'print this help')
    .configureHelp({ showGlobalOptions: true })
    .configureOutput({
      outputError: (text) =>
        tell(
          maskLogin(text)
            .trimEnd()
            .replace(/^error:/, `${name}:`),
        ),
    })
    .allowExcessArguments()
    .hook('preAction', refuseExtraWords)
    .exitOverride();
}

export function toCliError(error: unknown): CliError {
  if (error instanceof CliError) return error;
  if (hasCode(error, 'INVALID_OPTION', 'INVALID_VALUE')) return new CliError(error.message, EXIT.usage);
  // An error that is neither ours nor the system's is a bug, and its report needs the stack.
  const expected = error instanceof JobReactorError || !(error instanceof Error) || 'syscall' in error;
  return new CliError(expected ? messageOf(error) : (error.stack ?? error.message));
}

async function exitCodeOf(program: Command): Promise<number> {
  try {
    await program.parseAsync();
    return Number(process.exitCode ?? EXIT.ok);
  } catch (error) {
    if (error instanceof CommanderError) return error.exitCode === 0 ? EXIT.ok : EXIT.usage;
    const failure = toCliError(error);
    tell(`${program.name()}: ${failure.message}`);
    return failure.exitCode;
  }
}

const flush = (stream: NodeJS.WriteStream): Promise<unknown> => new Promise((flushed) => stream.write('', flushed));

/** Runs the program and ends the process, whatever handles a job file or a config file has left open. */
export async function run(program: Command): Promise<never> {
  process.stdout.on('error', (error) => stdoutFailure.abort(error));
  process.stderr.on('error', () => {});
  warnOfRepeatedFlags(program, tell);
  const code = await exitCodeOf(program);
  // `process.exit` drops what a pipe has not taken yet.
  await flush(process.stdout);
  const error = stdoutClosed.reason as NodeJS.ErrnoException | undefined;
  // A reader that has gone, as in `jr list | head`, is no failure. A full disk is.
  const outputLost = error !== undefined && error.code !== 'EPIPE' && error.code !== 'ECONNRESET';
  if (outputLost) tell(`${program.name()}: cannot write the output: ${error.message}`);
  await flush(process.stderr);
  process.exit(outputLost ? code || EXIT.failed : code);
}
