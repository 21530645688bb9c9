// Events, and other calls to users' code that must not be able to break ours.
import { loggable } from '../codec/error.ts';
import type { Logger } from './logger.ts';

/** Calls users' code, and logs what it throws or rejects with. */
export function guarded(log: Logger, what: string, call: () => unknown): void {
  const report = (error: unknown): void => log.error(loggable(error), `${what} threw`);
  try {
    const result = call();
    if (isThenable(result)) Promise.resolve(result).catch(report);
  } catch (error) {
    report(error);
  }
}

function isThenable(value: unknown): boolean {
  return typeof (value as PromiseLike<unknown> | undefined)?.then === 'function';
}

/** The sending half of an `Emitter`. On a job's path, ask `hears` first, so that no detail is built for nobody. */
export interface Events<EventMap> {
  hears(event: keyof EventMap): boolean;
  emit<Event extends keyof EventMap>(event: Event, detail: EventMap[Event]): void;
}

export class Emitter<EventMap> implements Events<EventMap> {
  readonly #listeners: { [Event in keyof EventMap]?: Array<(detail: EventMap[Event]) => unknown> } = {};
  readonly #log: () => Logger;

  /** `log` is asked for only when a listener fails, since it is slow to find, and the settings may change the logger. */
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
    // Unlike `guarded`, this builds nothing for a listener that succeeds: it may run for every job.
    for (const listener of this.#listeners[event] ?? []) {
      try {
        const result = listener(detail);
        if (isThenable(result)) Promise.resolve(result).catch(this.#reporterFor(event));
      } catch (error) {
        this.#reporterFor(event)(error);
      }
    }
  }

  #reporterFor(event: keyof EventMap): (error: unknown) => void {
    return (error) => this.#log().error(loggable(error), `a listener for ${String(event)} threw`);
  }
}
