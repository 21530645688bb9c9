// Makes a job's last progress arrive before its outcome. While a link is down or congested, progress waits in storage's
// mail. An outcome that was sent straight down the link would overtake it, and the app ignores progress after that.
import type { Notice } from '../../core/index.ts';

/** A job that ends on another node leaves its entry behind, so the oldest make way. */
const MAX_JOBS = 10_000;

export class UnsentProgress {
  /** The latest notice of progress, by distributor and ticket. */
  readonly #latest = new Map<string, Notice>();

  get isEmpty(): boolean {
    return this.#latest.size === 0;
  }

  /** Remembers the progress that cannot be sent now, and returns the notices with such progress before each outcome. */
  putBeforeOutcomes(notices: Notice[], unreachableIds: string[]): Notice[] {
    return notices.flatMap((notice) => {
      const key = `${notice.to} ${notice.ticket}`;
      const unsent = this.#latest.get(key);
      this.#latest.delete(key);
      if (notice.state !== 'running') return unsent ? [unsent, notice] : notice;
      if (unreachableIds.includes(notice.to)) this.#remember(key, notice);
      return notice;
    });
  }

  #remember(key: string, notice: Notice): void {
    this.#latest.set(key, notice);
    if (this.#latest.size <= MAX_JOBS) return;
    const [oldest] = this.#latest.keys();
    this.#latest.delete(oldest!);
  }
}
