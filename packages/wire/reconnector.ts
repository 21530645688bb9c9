import type { Address } from '../core/index.ts';
import type { Session } from './session.ts';

/** A connection that is open but this silent may be half dead, so a second one is tried beside it. */
const REDIAL_AFTER_SILENCE = 3000;
const MIN_WAIT = 25;
/** Half a second with the jitter. It must stay short: a node whose link is closed for two seconds is taken for dead. */
const MAX_WAIT = 400;

/** Dials one address whenever the peer there has no good connection, for ever, with backoff and jitter. */
export class Reconnector {
  readonly address: Address;
  readonly #dial: (reconnector: Reconnector) => Promise<void>;
  /** The session that this address last led to. Its present connection may be one that the peer dialled. */
  #session: Session | undefined;
  /** A try is under way, or the wait after one is. */
  #busy = false;
  #failures = 0;
  #timer: NodeJS.Timeout | undefined;

  /** `dial` makes one try. It calls `reached` if that succeeds, and never rejects. */
  constructor(address: Address, dial: (reconnector: Reconnector) => Promise<void>) {
    this.address = address;
    this.#dial = dial;
  }

  get #needsConnection(): boolean {
    return !this.#session?.connected || this.#session.silentFor > REDIAL_AFTER_SILENCE;
  }

  reached(session: Session | undefined): void {
    this.#session = session;
  }

  /** Resolves once this try has succeeded or failed. Further tries follow by themselves. */
  async dialIfNeeded(): Promise<void> {
    if (this.#busy || !this.#needsConnection) return;
    this.#busy = true;
    await this.#dial(this);
    const wasStopped = !this.#busy;
    if (wasStopped) return;
    this.#failures = this.#needsConnection ? this.#failures + 1 : 0;
    const jitter = 0.75 + Math.random() / 2;
    const wait = Math.min(MIN_WAIT * 2 ** this.#failures, MAX_WAIT) * jitter;
    this.#timer = setTimeout(() => {
      this.#busy = false;
      void this.dialIfNeeded();
    }, wait);
  }

  stop(): void {
    this.#busy = false;
    clearTimeout(this.#timer);
  }
}
