// Memory nodes and their apps each have a storage of their own, and all must have the same pauses, throttles and
// overrides. So each passes on every control that is news to it. Versions end the echoes, and keep a process that was
// cut off from bringing back a control that has been removed.
import { type Clock, type Control, DAY, type SharedControl } from '../../../core/index.ts';
import { controlKey } from '../../controls.ts';
import type { Db } from '../db.ts';
import { enforceControl } from '../steering.ts';

/** How long the end of a pause or an override is remembered. */
const REMOVAL_LIFE = 7 * DAY;

export class SharedControls {
  readonly #db: Db;
  readonly #clock: Clock;
  readonly #byKey = new Map<string, SharedControl>();
  #pruneAtSize = 100;

  /** `changedHere` hears of the controls that commands set or remove. It is called in the middle of an exchange. */
  constructor(db: Db, clock: Clock, changedHere?: (control: SharedControl) => void) {
    this.#db = db;
    this.#clock = clock;
    db.onControl = (control) => {
      const shared = { ...control, version: this.#nextVersion(control) };
      this.#remember(shared);
      changedHere?.(shared);
    };
  }

  get all(): SharedControl[] {
    return [...this.#byKey.values()];
  }

  /** Puts in force those that are newer than what is here, and returns them. */
  merge(controls: SharedControl[]): SharedControl[] {
    const db = this.#db;
    db.now = this.#clock.now();
    const news: SharedControl[] = [];
    for (const shared of controls) {
      const { version, ...control } = shared;
      const known = this.#byKey.get(controlKey(control));
      if (version <= (known?.version ?? 0) || forgetAt(shared) <= db.now) continue;
      this.#remember(shared);
      db.controls.put(control);
      enforceControl(db, control);
      news.push(shared);
    }
    return news;
  }

  /** The later of two commands holds, but the longer of two throttles. */
  #nextVersion(control: Control): number {
    const wanted = control.kind === 'throttle' ? (control.until ?? 0) : this.#db.now;
    return Math.max(wanted, (this.#byKey.get(controlKey(control))?.version ?? 0) + 1);
  }

  #remember(shared: SharedControl): void {
    this.#byKey.set(controlKey(shared), shared);
    if (this.#byKey.size < this.#pruneAtSize) return;
    for (const [key, each] of this.#byKey) if (forgetAt(each) <= this.#db.now) this.#byKey.delete(key);
    this.#pruneAtSize = 2 * this.#byKey.size + 100;
  }
}

function forgetAt({ kind, until = Infinity, version }: SharedControl): number {
  return Math.max(until, version) + (kind === 'throttle' ? 0 : REMOVAL_LIFE);
}
