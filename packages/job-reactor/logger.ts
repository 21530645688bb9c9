import { createRequire } from 'node:module';
import { type DestinationStream, destination, pino } from 'pino';
import { type Logger, type LogLevel, printable } from '../core/index.ts';

let output: DestinationStream | undefined;

/** Users' text must not be obeyed by the terminal. A stack keeps its line breaks. */
function tame(key: string, value: unknown): unknown {
  if (typeof value !== 'string') return value;
  return key === 'stack' ? value.split('\n').map(printable).join('\n') : printable(value);
}

function forTerminal(): DestinationStream | undefined {
  try {
    const { prettyFactory } = createRequire(import.meta.url)('pino-pretty') as typeof import('pino-pretty');
    const format = prettyFactory({
      ignore: 'pid,hostname',
      singleLine: true,
      translateTime: 'SYS:HH:MM:ss',
      colorize: process.stdout.hasColors(),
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
  return pino({ level }, output);
}
