import type { Notice } from '../contract.ts';
import { bytesOfNotice, MAIL_LIFE, MAIL_PAGE, PAGE_BYTES, UNACKED_LIFE } from '../rules.ts';

/** Notices that await their distributor's acknowledgement. */
export class Mail {
  readonly #boxes = new Map<string, Map<number, Notice>>();
  /** By distributor: the time of the first notice of a recurring job since its last acknowledgement. */
  readonly #unackedSince = new Map<string, number>();
  #posted: Notice[] = [];

  post(notice: Notice): void {
    const box = this.#boxes.get(notice.to);
    if (box) box.set(notice.stamp, notice);
    else this.#boxes.set(notice.to, new Map([[notice.stamp, notice]]));
    this.#posted.push(notice);
  }

  /** Those posted since the last call. */
  takePosted(): Notice[] {
    const posted = this.#posted;
    this.#posted = [];
    return posted;
  }

  read(to: string): Notice[] {
    const page: Notice[] = [];
    let bytes = 0;
    for (const notice of this.#boxes.get(to)?.values() ?? []) {
      page.push(notice);
      bytes += bytesOfNotice(notice);
      if (page.length === MAIL_PAGE || bytes >= PAGE_BYTES) break;
    }
    return page;
  }

  /** Call it before each notice of a recurring job. True if the distributor has acknowledged none for `MAIL_LIFE`. */
  isAbandoned(to: string, now: number): boolean {
    const since = this.#unackedSince.get(to) ?? now;
    this.#unackedSince.set(to, since);
    return now - since > MAIL_LIFE;
  }

  acknowledge(to: string, stamps: number[]): void {
    this.#unackedSince.delete(to);
    this.#remove(to, stamps);
  }

  #remove(to: string, stamps: number[]): void {
    const box = this.#boxes.get(to);
    for (const stamp of stamps) box?.delete(stamp);
    if (box?.size === 0) this.#boxes.delete(to);
  }

  withdraw(to: string, jobIds: ReadonlySet<string>): void {
    const stamps = [...(this.#boxes.get(to)?.values() ?? [])].flatMap(({ id, stamp }) => (jobIds.has(id) ? stamp : []));
    this.#remove(to, stamps);
  }

  expire(now: number): void {
    for (const [to, since] of this.#unackedSince) if (now - since > UNACKED_LIFE) this.#unackedSince.delete(to);
    for (const [to, box] of this.#boxes) {
      this.#remove(
        to,
        [...box.keys()].filter((stamp) => stamp / 1000 + MAIL_LIFE < now),
      );
    }
  }
}
