// The logger that is used unless the setting `logger` gives one.
import { createRequire } from 'node:module';
import { type DestinationStream, pino, stdSerializers } from 'pino';
import { isRecord, type Logger, type LogLevel, maskText, printable, withoutCredentials } from '../../core/index.ts';
import { droppedMessage, LogOutput } from './log-output.ts';

/** Shared by the loggers of all levels. */
let stdout: LogOutput | undefined;
let output: DestinationStream | undefined;

/** Errors are logged under `err` or `error`, and pino makes the message of one the line's `msg`. */
const serializers = {
  err: (thrown: unknown): unknown => {
    const fields: unknown = stdSerializers.err(withoutCredentials(thrown) as Error);
    // The copy does not keep a class of the user's own.
    return thrown instanceof Error ? Object.assign(fields as object, { type: thrown.constructor.name }) : fields;
  },
  error: withoutCredentials,
  msg: (message: unknown): unknown => (typeof message === 'string' ? maskText(message) : message),
};

/** JSON leaves 8-bit control characters and direction overrides unescaped, and someone will `tail` these lines. */
function escapeLine(line: string): string {
  return `${printable(line.trimEnd())}\n`;
}

/** A JSON reviver that escapes what a terminal would obey in users' text. A stack keeps its line breaks. */
function escapeField(key: string, value: unknown): unknown {
  if (typeof value === 'string')
    return key === 'stack' ? value.split('\n').map(printable).join('\n') : printable(value);
  if (!isRecord(value)) return value;
  return Object.fromEntries(Object.entries(value).map(([name, each]) => [printable(name), each]));
}

/** The stack, headed by the message if it lacks that, and then the error's other fields. */
function describeError(error: unknown): string {
  if (!isRecord(error) || typeof error.stack !== 'string') return JSON.stringify(error);
  const { name, type, message, stack, ...rest } = error;
  const stackHasMessage = stack.replaceAll('\n', '\\u000a').includes(String(message));
  const heading = stackHasMessage ? '' : `${String(name ?? type)}: ${String(message)}\n`;
  const otherFields = Object.keys(rest).length > 0 ? `\n${JSON.stringify(rest)}` : '';
  return heading + stack + otherFields;
}

function prettyOutput(destination: LogOutput): DestinationStream {
  const { prettyFactory } = createRequire(import.meta.url)('pino-pretty') as typeof import('pino-pretty');
  const format = prettyFactory({
    ignore: 'pid,hostname',
    singleLine: true,
    translateTime: 'SYS:HH:MM:ss',
    colorize: process.stdout.hasColors?.() ?? false,
    customPrettifiers: { error: describeError, err: describeError },
  });
  return { write: (line) => destination.write(format(JSON.parse(line, escapeField))) };
}

/** Lines for people on a terminal, and JSON anywhere else. */
export function createLogger(level: LogLevel): Logger {
  stdout ??= new LogOutput((dropped) => createLogger('warn').warn({ dropped }, droppedMessage(dropped)));
  output ??= process.stdout.isTTY ? prettyOutput(stdout) : stdout;
  return pino({ level, serializers, hooks: { streamWrite: escapeLine } }, output);
}

export function droppedLogLines(): number {
  return stdout?.dropped ?? 0;
}
