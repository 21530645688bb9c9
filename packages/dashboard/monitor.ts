/* oxlint-disable layers/point-down -- the monitor layer has no index.ts yet */
// What the dashboard asks of a monitor.
import type * as T from '../monitor/types.ts';

export type * from '../monitor/types.ts';

export interface Monitor {
  counts(): Promise<T.Counts>;
  counts(options: { by: 'name' | 'queue' }): Promise<Record<string, T.Counts>>;
  list(options: T.ListOptions): Promise<T.JobPage>;
  load(id: string): Promise<T.JobDetail | undefined>;
  retry(id: string): Promise<boolean>;
  runNow(id: string): Promise<boolean>;
  cancel(id: string): Promise<boolean>;
  resume(id: string, input?: unknown): Promise<boolean>;
  destroy(id: string): Promise<boolean>;
  bulk(action: T.BulkAction, filter: T.JobFilter, options?: T.BulkOptions): Promise<T.BulkProgress>;
  queues(): Promise<T.QueueInfo[]>;
  pauseQueue(name: string): Promise<boolean>;
  resumeQueue(name: string): Promise<boolean>;
  nodes(): Promise<T.NodeInfo[]>;
  schedules(): Promise<T.ScheduleInfo[]>;
  oldestReady(): Promise<Date | undefined>;
  history(options?: T.HistoryOptions): Promise<T.HistoryBucket[]>;
  flow(id: string, options?: { limit?: number }): Promise<T.FlowGraph>;
}
