// The `job-reactor/monitor` entry.
export { Monitor } from '../monitor/index.ts';
export type {
  AttemptInfo,
  Blocker,
  BulkAction,
  BulkOptions,
  BulkProgress,
  Counts,
  ErrorInfo,
  FlowGraph,
  HistoryBucket,
  HistoryFigures,
  HistoryOptions,
  JobDetail,
  JobFilter,
  JobPage,
  JobSummary,
  ListOptions,
  NodeInfo,
  QueueInfo,
  ScheduleInfo,
  StepInfo,
} from '../monitor/index.ts';
