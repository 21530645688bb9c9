// What the layers above use: the public entry, and the parts that only our own commands need.
export { connectClient, monitorOf, startWorker } from './cli-support.ts';
export { createLogger, droppedLogLines } from './runtime/logger.ts';
export { DEFAULT_JOB_DIRECTORY } from './runtime/job-directory.ts';
export * from './main.ts';
