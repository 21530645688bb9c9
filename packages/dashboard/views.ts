// What the API sends and the page reads. It is private to the two, which ship together.
import type {
  AttemptInfo,
  Counts,
  HistoryFigures,
  JobDetail,
  JobSummary,
  NodeInfo,
  QueueInfo,
  StepInfo,
} from '../monitor/index.ts';

export type { BulkAction, BulkProgress, Counts, HistoryFigures, JobFilter, QueueInfo } from '../monitor/index.ts';
export type State = keyof Counts;

/** A type as the page receives it in JSON, where dates are ISO strings. */
export type Serialized<T> = T extends Date ? string : T extends object ? { [K in keyof T]: Serialized<T[K]> } : T;

/** Args or a result, cut to a bounded size. `more` counts the characters or entries that were left out. */
export type ValueTree = ValueLeaf | ValueBranch;

export interface ValueLeaf {
  kind: 'string' | 'number' | 'keyword' | 'special' | 'redacted';
  text: string;
  more?: number;
}

export interface ValueBranch {
  kind: 'array' | 'object';
  /** Such as `Map(3)`. Absent for a plain array or object. */
  label?: string;
  entries: Array<{ key?: string; value: ValueTree }>;
  more: number;
}

export interface Progress {
  /** From 0 to 1, where the value reads as one. */
  fraction?: number;
  text: string;
}

export interface JobRow extends Omit<JobSummary, 'args' | 'result' | 'progress' | 'lastError'> {
  /** Its args on one line. */
  preview: string;
  error?: string;
  progress?: Progress;
}

export interface JobView extends JobRow, Pick<JobDetail, 'children' | 'unreadMessages'> {
  args: ValueTree;
  result?: ValueTree;
  lastError?: JobSummary['lastError'];
  attempts: AttemptInfo[];
  /** The latest steps. `earlierSteps` counts those left out. */
  steps: Array<Omit<StepInfo, 'value'> & { preview?: string }>;
  earlierSteps: number;
  /** The first prerequisites. `moreNeeds` counts those left out. */
  needs: string[];
  moreNeeds: number;
}

export interface JobsView {
  jobs: JobRow[];
  cursor?: string;
  scanned: number;
}

export interface FlowView {
  id: string;
  jobs: Array<JobRow & { needs: string[] }>;
  truncated: boolean;
}

export interface StatusView {
  counts: Counts;
  nodes: NodeInfo[];
  queues: QueueInfo[];
  oldestReady?: Date;
  /** Runs ended in each of the last few minutes. Two readings of it give the present rate. */
  recent: Array<[minute: number, runs: number]>;
}

export interface TriageView {
  /** The largest backlogs, each with the reason that its first job has not started. */
  holdups: Array<{ name: string; ready: number; message: string }>;
  failures: JobRow[];
}

/** Pairs, because a job may be called `__proto__`. */
export type NamesView = Array<[name: string, counts: Counts]>;

export type Range = 'hour' | 'day' | 'week';

export interface HistoryView {
  bucketMs: number;
  buckets: Array<HistoryFigures & { at: Date }>;
  total: HistoryFigures;
  /** The same span a day earlier, if anything ran then. */
  yesterday?: HistoryFigures;
  byName: Array<[name: string, figures: HistoryFigures]>;
}

export type ScheduleRow = JobRow & { paused: boolean; nextRunAt: Date };
