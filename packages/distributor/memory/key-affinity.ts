// Memory nodes share nothing, so an id, a unique key or a limit holds only if all its jobs go to one node.
import type { JobCopy, Limits } from '../../core/index.ts';
import type { Key } from '../enqueue/pending-enqueue.ts';

export type Holder = object;

interface Hold {
  holder: Holder;
  jobs: number;
  /** A rate limit's window remembers starts after their jobs have gone. */
  until: number;
}

export function keysOf({ id, spec, status }: JobCopy, limits: Limits | undefined): Key[] {
  const keys: Key[] = [];
  if (limits) {
    const text = JSON.stringify([limits.rate?.name ?? spec.name, spec.group]);
    keys.push({ id, text, isLimit: true, linger: limits.rate?.per ?? 0 });
  }
  if (spec.ownId) keys.push({ id, text: `i${id}`, isLimit: false, linger: 0 });
  if (spec.key !== undefined && (!status || status.holdsKey))
    keys.push({ id, text: `k${spec.key}`, isLimit: false, linger: 0 });
  return keys;
}

/** Which node each key stays on while it is in use, so that a node that joins does not split it. */
export class Holds<H extends Holder = Holder> {
  readonly #holds = new Map<string, Hold>();
  readonly #lingering = new Set<string>();

  holderOf({ text }: Key): H | undefined {
    return this.#holds.get(text)?.holder as H | undefined;
  }

  take({ text }: Key, holder: H): void {
    const hold = this.#holds.get(text);
    if (!hold) this.#holds.set(text, { holder, jobs: 1, until: 0 });
    else if (hold.holder === holder) hold.jobs++;
  }

  release({ text, linger }: Key, holder: H): void {
    const hold = this.#holds.get(text);
    if (hold?.holder !== holder || --hold.jobs > 0) return;
    hold.until = performance.now() + linger;
    if (linger > 0) this.#lingering.add(text);
    else this.#holds.delete(text);
  }

  releaseAll(holder: H): void {
    for (const [text, hold] of this.#holds) if (hold.holder === holder) this.#holds.delete(text);
  }

  expire(): void {
    const now = performance.now();
    for (const text of this.#lingering) {
      const hold = this.#holds.get(text);
      if (hold?.jobs === 0 && hold.until > now) continue;
      this.#lingering.delete(text);
      if (hold?.jobs === 0) this.#holds.delete(text);
    }
  }
}
