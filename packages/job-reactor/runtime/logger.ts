// The logger that is used unless the setting `logger` gives one.
import { createRequire } from 'node:module';
import { type DestinationStream, destination, pino } from 'pino';
import { isRecord, type Logger, type LogLevel, printable } from '../../core/index.ts';

/** Shared by the loggers of all levels. */
let output: DestinationStream | undefined;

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

function prettyOutput(): DestinationStream {
  const { prettyFactory } = createRequire(import.meta.url)('pino-pretty') as typeof import('pino-pretty');
  const format = prettyFactory({
    ignore: 'pid,hostname',
    singleLine: true,
    translateTime: 'SYS:HH:MM:ss',
    colorize: process.stdout.hasColors?.() ?? false,
    customPrettifiers: { error: describeError, err: describeError },
  });
  return { write: (line) => void process.stdout.write(format(JSON.parse(line, escapeField))) };
}

/** Lines for people on a terminal, and JSON anywhere else. */
export function createLogger(level: LogLevel): Logger {
  output ??= process.stdout.isTTY ? prettyOutput() : destination({ sync: true });
  return pino({ level, hooks: { streamWrite: escapeLine } }, output);
}
