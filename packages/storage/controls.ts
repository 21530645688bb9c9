// What pauses, throttles and overrides mean for a job. Memory storage claims by it, and the monitor explains by it.
// `redis/lua/queue/controls.lua` has the same rules.
import type { JobSpec, Limits } from '../core/index.ts';
import type { Command, Control, FeatureCommand } from './contract.ts';
import { asCommand } from './rules.ts';

type Subject = Pick<JobSpec, 'name' | 'group'>;

const keyOf = (kind: Control['kind'], name: string | undefined, group: string | undefined): string =>
  JSON.stringify([kind, name, group]);

/** A control takes the place of another with the same key. */
export const controlKey = ({ kind, name, group }: Pick<Control, 'kind' | 'name' | 'group'>): string =>
  keyOf(kind, name, group);

/** The name that a job's throttles go by. `defined` are the limits of its definition. */
export const throttleNameOf = (name: string, defined: Limits | undefined): string => defined?.rate?.name ?? name;

/** The commands that give another shard or storage the same controls. */
export function commandsFor(controls: Control[], now: number): Command[] {
  return controls
    .filter(({ until = Infinity }) => until > now)
    .map(({ kind, name, group, limits, until }) =>
      asCommand({ type: 'control', control: { kind, name, group, limits }, for: until && until - now }),
    );
}

export class Controls {
  readonly #byKey = new Map<string, Control>();

  constructor(controls: Control[] = []) {
    for (const control of controls) this.put(control);
  }

  get isEmpty(): boolean {
    return this.#byKey.size === 0;
  }

  list(now: number): Control[] {
    return [...this.#byKey.values()].filter(({ until = Infinity }) => until > now);
  }

  /** Returns whether anything changed. */
  apply({ control, for: span, remove }: FeatureCommand & { type: 'control' }, now: number): boolean {
    const key = controlKey(control);
    const old = this.#inForce(key, now);
    if (remove) return old !== undefined && this.#byKey.delete(key);
    const until = span === undefined ? undefined : now + span;
    if (old && control.kind === 'throttle' && (old.until ?? Infinity) >= (until ?? Infinity)) return false;
    if (old && old.until === until && isSameLimits(old.limits, control.limits)) return false;
    this.#byKey.set(key, { ...control, since: old?.since ?? now, until });
    return true;
  }

  get(key: string): Control | undefined {
    return this.#byKey.get(key);
  }

  put(control: Control): void {
    this.#byKey.set(controlKey(control), control);
  }

  /** Forgets the control if its time is over. */
  expire(key: string, now: number): void {
    if (!this.#inForce(key, now)) this.#byKey.delete(key);
  }

  /** Of the pauses and the throttle that hold a job back, the one that lasts longest. */
  holdOn({ name, group }: Subject, defined: Limits | undefined, now: number): Control | undefined {
    const keys = [keyOf('pause', name, undefined), keyOf('throttle', throttleNameOf(name, defined), group)];
    if (group !== undefined) keys.push(keyOf('pause', undefined, group), keyOf('pause', name, group));
    let longest: Control | undefined;
    for (const key of keys) {
      const hold = this.#inForce(key, now);
      if (hold && (!longest || (hold.until ?? Infinity) > (longest.until ?? Infinity))) longest = hold;
    }
    return longest;
  }

  /** An override for the job's group goes before one for its name, and that before its definition. */
  limitsOf({ name, group }: Subject, defined: Limits | undefined): Limits | undefined {
    const ofName = this.#byKey.get(keyOf('limits', name, undefined))?.limits;
    const ofGroup = group === undefined ? undefined : this.#byKey.get(keyOf('limits', name, group))?.limits;
    if (!ofName && !ofGroup) return defined;
    return {
      concurrency: ofGroup?.concurrency ?? ofName?.concurrency ?? defined?.concurrency,
      rate: ofGroup?.rate ?? ofName?.rate ?? defined?.rate,
    };
  }

  #inForce(key: string, now: number): Control | undefined {
    const control = this.#byKey.get(key);
    return control && (control.until ?? Infinity) > now ? control : undefined;
  }
}

function isSameLimits(a: Limits = {}, b: Limits = {}): boolean {
  return a.concurrency === b.concurrency && a.rate?.max === b.rate?.max && a.rate?.per === b.rate?.per;
}
