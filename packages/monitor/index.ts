export { Monitor, monitorOver, type Reach } from './monitor.ts';
export type * from './types.ts';
