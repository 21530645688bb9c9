export { Monitor, monitorOver, type MonitorBackend } from './monitor.ts';
export type * from './types.ts';
