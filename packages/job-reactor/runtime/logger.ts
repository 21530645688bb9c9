import { createRequire } from 'node:module';
import { type DestinationStream, destination, pino } from 'pino';
import { isRecord, type Logger, type LogLevel, printable } from '../../core/index.ts';

let output: DestinationStream | undefined;

/** JSON lets 8-bit escapes and direction overrides stand, and someone will `tail` these lines. */
function escapeLine(line: string): string {
  return `${printable(line.trimEnd())}\n`;
}

/** Users' text must not be obeyed by the terminal. A stack keeps its line breaks. */
function tame(key: string, value: unknown): unknown {
  if (typeof value === 'string')
    return key === 'stack' ? value.split('\n').map(printable).join('\n') : printable(value);
  if (!isRecord(value)) return value;
  return Object.fromEntries(Object.entries(value).map(([name, each]) => [printable(name), each]));
}

/** The stack alone, where it holds the message, and then whatever else the error carries. */
function describeError(error: unknown): string {
  if (!isRecord(error) || typeof error.stack !== 'string') return JSON.stringify(error);
  const { name, type, message, stack, ...rest } = error;
  const heading = stack.replaceAll('\n', '\\u000a').includes(String(message))
    ? ''
    : `${String(name ?? type)}: ${String(message)}\n`;
  return heading + stack + (Object.keys(rest).length > 0 ? `\n${JSON.stringify(rest)}` : '');
}

function forTerminal(): DestinationStream | undefined {
  try {
    const { prettyFactory } = createRequire(import.meta.url)('pino-pretty') as typeof import('pino-pretty');
    const format = prettyFactory({
      ignore: 'pid,hostname',
      singleLine: true,
      translateTime: 'SYS:HH:MM:ss',
      colorize: process.stdout.hasColors?.() ?? false,
      customPrettifiers: { error: describeError, err: describeError },
    });
    return { write: (line) => void process.stdout.write(format(JSON.parse(line, tame))) };
  } catch {
    // A bundle has no pino-pretty beside it.
    return undefined;
  }
}

/** Lines for people on a terminal, and JSON anywhere else. */
export function createLogger(level: LogLevel): Logger {
  output ??= (process.stdout.isTTY && forTerminal()) || destination({ sync: true });
  return pino({ level, hooks: { streamWrite: escapeLine } }, output);
}
