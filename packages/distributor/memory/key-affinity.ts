// Memory nodes share nothing, so an id, a unique key or a limit holds only if all its jobs go to one node.
import type { JobCopy, Limits } from '../../core/index.ts';
import type { AffinityKey } from '../enqueue/pending-enqueue.ts';

export type Holder = object;

interface Pin {
  holder: Holder;
  jobs: number;
  /** A rate limit's window remembers starts after their jobs have gone. */
  until: number;
}

export function affinityKeysOf({ id, spec, status }: JobCopy, limits: Limits | undefined): AffinityKey[] {
  const keys: AffinityKey[] = [];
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
export class KeyAffinity<H extends Holder = Holder> {
  readonly #affinity = new Map<string, Pin>();
  readonly #lingering = new Set<string>();

  holderOf({ text }: AffinityKey): H | undefined {
    return this.#affinity.get(text)?.holder as H | undefined;
  }

  take({ text }: AffinityKey, holder: H): void {
    const hold = this.#affinity.get(text);
    if (!hold) this.#affinity.set(text, { holder, jobs: 1, until: 0 });
    else if (hold.holder === holder) hold.jobs++;
  }

  release({ text, linger }: AffinityKey, holder: H): void {
    const hold = this.#affinity.get(text);
    if (hold?.holder !== holder || --hold.jobs > 0) return;
    hold.until = performance.now() + linger;
    if (linger > 0) this.#lingering.add(text);
    else this.#affinity.delete(text);
  }

  releaseAll(holder: H): void {
    for (const [text, hold] of this.#affinity) if (hold.holder === holder) this.#affinity.delete(text);
  }

  expire(): void {
    const now = performance.now();
    for (const text of this.#lingering) {
      const hold = this.#affinity.get(text);
      if (hold?.jobs === 0 && hold.until > now) continue;
      this.#lingering.delete(text);
      if (hold?.jobs === 0) this.#affinity.delete(text);
    }
  }
}
