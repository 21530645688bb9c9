// What the layers above use: the public entry, and the parts that only our own commands need.
export { connectClient, monitorOf, startWorker } from './commands.ts';
export { createLogger } from './logger.ts';
export * from './main.ts';
