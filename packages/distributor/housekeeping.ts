// The distributor's periodic work, none of which is on a job's usual path.
import type { Backlog } from './backlog/backlog.ts';
import type { EnqueueBuffer } from './enqueue/enqueue-buffer.ts';
import type { FeedbackRegistry } from './feedback/feedback-registry.ts';
import type { LostJobCheck } from './feedback/lost-job-check.ts';
import type { Discovery } from './fleet/discovery.ts';
import type { Fleet } from './fleet/fleet.ts';
import type { MissingNodeWarnings } from './fleet/missing-node-warnings.ts';
import type { KeyAffinity } from './memory/key-affinity.ts';
import type { StorageSender } from './senders/storage-sender.ts';

const TICKS_PER_SECOND = 4;
const TICKS_PER_LOST_JOB_CHECK = 3 * TICKS_PER_SECOND;

export interface HousekeepingOptions {
  buffer: EnqueueBuffer;
  backlog: Backlog;
  storageSender: StorageSender | undefined;
  fleet: Fleet;
  discovery: Discovery;
  affinity: KeyAffinity;
  feedbacks: FeedbackRegistry;
  lostJobs: LostJobCheck;
  warnings: MissingNodeWarnings;
  /** No warning of a missing node is logged. */
  sealed: boolean;
}

export class Housekeeping {
  readonly #options: HousekeepingOptions;
  #ticks = 0;

  constructor(options: HousekeepingOptions) {
    this.#options = options;
  }

  tick(): void {
    const { buffer, storageSender, discovery, affinity, feedbacks, warnings, sealed } = this.#options;
    void storageSender?.sendAcks();
    this.sendFailures();
    this.#ticks++;
    if (this.#ticks % TICKS_PER_SECOND === 0) {
      affinity.dropExpired();
      if (feedbacks.size > 0) this.#pollForNotices();
    }
    if (this.#ticks % TICKS_PER_LOST_JOB_CHECK === 0) void this.#options.lostJobs.runRound();
    // Jobs with keys may be waiting for the linking time to end, which no event announces.
    if (!buffer.empty) buffer.requestFlush();
    if (!sealed && discovery.linkingTimeLeft < 0) void warnings.check();
  }

  /** Only a node can run the hook and the event of a job that failed in the backlog. */
  sendFailures(): void {
    const { backlog, fleet } = this.#options;
    for (const { capabilities, session } of fleet.usable) {
      if (session.congested) continue;
      const jobs = backlog.takeFailures(capabilities);
      if (jobs.length > 0) session.send({ type: 'failures', jobs });
    }
  }

  /** Notices are pushed to the app, but a push can be lost. This asks each storage once, through a node if need be. */
  #pollForNotices(): void {
    const { storageSender, fleet } = this.#options;
    const asked = new Set<string>();
    if (storageSender) {
      // Jobs expire only during an exchange, and with no node on the storage nobody else may be making one.
      const hasNode = fleet.usable.some((link) => link.storageId === storageSender.storageId);
      storageSender.poll({ runTimers: !hasNode });
      asked.add(storageSender.storageId);
    }
    for (const { storageId, session, responsive } of fleet.links) {
      if (!responsive || asked.has(storageId)) continue;
      asked.add(storageId);
      session.send({ type: 'sync' });
    }
  }
}
