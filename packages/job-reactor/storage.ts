// The `job-reactor/storage` entry: what it takes to write a storage, and to check it.
export { errorText, feedGate, isFinal } from '../core/index.ts';
export type {
  AttemptRecord,
  Ending,
  ErrorText,
  FinalState,
  FlowLinks,
  Gate,
  JobSpec,
  JobState,
  JobStatus,
  Limits,
  Logger,
  NewJob,
  NodeProfile,
  Payload,
  StepRecord,
  Watcher,
} from '../core/index.ts';
// oxlint-disable-next-line layers/point-down -- every app loads the layer's index, and only tests need the suite
export { type ConformanceCheck, conformanceChecks, type ConformanceOptions } from '../storage/conformance/index.ts';
export { labelsOf } from '../storage/index.ts';
export type {
  Batch,
  BatchReceipt,
  ClaimedJob,
  Command,
  Connection,
  JobCommand,
  NodeRequest,
  Notice,
  OpenOptions,
  Overview,
  Renewal,
  Reply,
  Report,
  Request,
  Resolution,
  Retention,
  ScanQuery,
  Shard,
  ShardReader,
  Signal,
  Storage,
  StoredJob,
  Tally,
} from '../storage/index.ts';
