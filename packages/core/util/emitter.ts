// Events, and other calls to users' code that must not be able to break ours.
import { loggable } from '../codec/error.ts';
import type { Logger } from './logger.ts';

/** Calls users' code, and logs what it throws or rejects with. */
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

/** The sending half of an `Emitter`. On a job's path, ask `hears` first, so that no detail is built for nobody. */
export interface Events<EventMap> {
  hears(event: keyof EventMap): boolean;
  emit<Event extends keyof EventMap>(event: Event, detail: EventMap[Event]): void;
}

export class Emitter<EventMap> implements Events<EventMap> {
  readonly #listeners: { [Event in keyof EventMap]?: Array<(detail: EventMap[Event]) => unknown> } = {};
  readonly #log: () => Logger;

  /** `log` is asked for at each use, since the settings may change the logger. */
  constructor(log: () => Logger) {
    this.#log = log;
  }

  on<Event extends keyof EventMap>(event: Event, listener: (detail: EventMap[Event]) => unknown): void {
    this.#listeners[event] = [...(this.#listeners[event] ?? []), listener];
  }

  off<Event extends keyof EventMap>(event: Event, listener: (detail: EventMap[Event]) => unknown): void {
    const left = this.#listeners[event]?.filter((each) => each !== listener);
    this.#listeners[event] = left?.length ? left : undefined;
  }

  hears(event: keyof EventMap): boolean {
    return this.#listeners[event] !== undefined;
  }

  emit<Event extends keyof EventMap>(event: Event, detail: EventMap[Event]): void {
    for (const listener of this.#listeners[event] ?? [])
      guarded(this.#log(), `a listener for ${String(event)}`, () => listener(detail));
  }
}
