import type { BatchReceipt, JobCopy } from '../../core/index.ts';
import type { Store } from '../../storage/index.ts';
import type { Hello, Message } from '../../wire/index.ts';
import type { OutgoingBatch } from './batch-sender.ts';

/**
 * The part of a `NodeLink` that depends on where its node stores jobs, which is mostly how those jobs survive the node.
 *
 * - A shared storage outlives the node, so only batches with no receipt are at risk: `routing/failover.ts`.
 * - A memory node's jobs die with it, so the app keeps copies of them: `memory/replication.ts`.
 */
export interface LinkStrategy {
  /** The node has said hello, and has not been sent anything yet. */
  opened?(hello: Hello): void;
  /** Before and after the link sends its batches, which it does in every flush, even if it has none. */
  beforeSend?(): void;
  afterSend?(): void;
  /** The node has answered a batch, whose callers are answered next. */
  gotReceipt?(batch: OutgoingBatch, receipt: BatchReceipt): void;
  /** A message that the link does not handle itself. */
  gotMessage?(message: Message): void;
  /** Called in each tick in which the node is silent or disconnected. */
  unresponsive?(): void;
  /** The node has stopped, if `reason` is `'bye'`, or has been lost. It is out of the fleet by now. */
  ended(reason: string): void;
  /** The distributor is stopping, and the node may not have got its goodbye. */
  missedGoodbye?(): void;

  /** Whether the node is known to have this unfinished job. */
  hasJob?(id: string): boolean;
  /** The jobs that the node is known to have. */
  jobs?(): JobCopy[];
  /** What a monitor reads in place of the node's storage while the node is unresponsive. */
  lastKnownStore?(): Store;
}
