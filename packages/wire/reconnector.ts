import type { Address } from '../core/index.ts';
import type { Session } from './session.ts';

/** A link that is open but this silent may be half dead, so a second is tried beside it. */
const REDIAL_SILENCE = 3000;

/** Keeps one address dialled: for ever, with jitter, and only while its peer has no good link. */
export class Reconnector {
  readonly address: Address;
  /** The session that this address last led to, whichever end dialled its present link. */
  session: Session | undefined;
  readonly #connect: (dialler: Reconnector) => Promise<void>;
  #failures = 0;
  #busy = false;
  #timer: NodeJS.Timeout | undefined;

  /** `connect` never rejects. */
  constructor(address: Address, connect: (dialler: Reconnector) => Promise<void>) {
    this.address = address;
    this.#connect = connect;
  }

  get #needed(): boolean {
    return !this.session?.connected || this.session.silentFor > REDIAL_SILENCE;
  }

  /** Resolves once this try has succeeded or failed. */
  async check(): Promise<void> {
    if (this.#busy || !this.#needed) return;
    this.#busy = true;
    await this.#connect(this);
    if (!this.#busy) return;
    this.#failures = this.#needed ? this.#failures + 1 : 0;
    // At most half a second: a node whose link stays closed for two is taken for dead.
    const wait = Math.min(25 * 2 ** this.#failures, 400) * (0.75 + Math.random() / 2);
    this.#timer = setTimeout(() => {
      this.#busy = false;
      void this.check();
    }, wait);
  }

  stop(): void {
    this.#busy = false;
    clearTimeout(this.#timer);
  }
}
