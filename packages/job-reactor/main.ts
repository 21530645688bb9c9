// The `job-reactor` entry. Whatever is exported here is kept for good.
export { CancelJob, FatalError, JobReactorError, PauseJob, RetryJob } from '../core/index.ts';
export type {
  Backoff,
  Duration,
  EnqueueOptions,
  ErrorCode,
  JobState,
  Logger,
  Receipt,
  Settings,
  Time,
} from '../core/index.ts';
export type { ConnectedNode, UnsentJob } from '../distributor/index.ts';
export { onNodeStart, onNodeStop } from '../node/index.ts';
export type { AnyArgs, Hooks, JobContext, JobOptions, NodeHandle, NodeHealth, Prerequisite } from '../node/index.ts';
export type { BatchContext, BatchItem, BatchOptions } from '../node/index.ts';
export { job, jobCallback, type JobDefinition, jobErrback } from './define/job.ts';
export { jobBatch } from './define/job-batch.ts';
export { allOf, anyOf, type Flow, type FlowOptions, type FlowRef, type Needs } from './enqueue/flow.ts';
export type { EnqueuedJob, Middleware } from './enqueue/middleware.ts';
export { type DistributorHandle, JobReactor, JR } from './reactor.ts';
export { type Service, service } from './define/service.ts';
export type { JobReactorEvents } from './events.ts';
// Lets TypeScript name the type of `JR.monitor()` in the declarations of an app that imports only this entry.
// oxlint-disable-next-line unicorn/require-module-specifiers
export type {} from './monitor.ts';

/**
 * Add your jobs to this, and `JR.enqueue` and `JR.call` check their args and results:
 *
 *     declare module 'job-reactor' {
 *       interface Jobs {
 *         greet: { args: { name: string }; result: string };
 *         resize: typeof resize;
 *       }
 *     }
 */
export type { Jobs } from './types.ts';
