import { loggable } from '../codec/error.ts';
import type { Logger } from './logger.ts';

/** Calls users' code, and logs what it throws or rejects with, so that it cannot upset ours. */
export function guarded(log: Logger, what: string, call: () => unknown): void {
  const report = (error: unknown): void => log.error(loggable(error), `${what} threw`);
  try {
    const result = call();
    if (result instanceof Promise || typeof (result as PromiseLike<unknown> | undefined)?.then === 'function') {
      Promise.resolve(result).catch(report);
    }
  } catch (error) {
    report(error);
  }
}

/** What a part that reports events needs. It asks `hears` first, so that nobody pays for an event that nobody wants. */
export interface Events<Map> {
  hears(event: keyof Map): boolean;
  emit<Event extends keyof Map>(event: Event, detail: Map[Event]): void;
}

export class Emitter<Map> implements Events<Map> {
  readonly #listeners: { [Event in keyof Map]?: Array<(detail: Map[Event]) => unknown> } = {};
  readonly #log: () => Logger;

  constructor(log: () => Logger) {
    this.#log = log;
  }

  on<Event extends keyof Map>(event: Event, listener: (detail: Map[Event]) => unknown): void {
    this.#listeners[event] = [...(this.#listeners[event] ?? []), listener];
  }

  off<Event extends keyof Map>(event: Event, listener: (detail: Map[Event]) => unknown): void {
    const left = this.#listeners[event]?.filter((each) => each !== listener);
    this.#listeners[event] = left?.length ? left : undefined;
  }

  hears(event: keyof Map): boolean {
    return this.#listeners[event] !== undefined;
  }

  emit<Event extends keyof Map>(event: Event, detail: Map[Event]): void {
    for (const listener of this.#listeners[event] ?? [])
      guarded(this.#log(), `a listener for ${String(event)}`, () => listener(detail));
  }
}
