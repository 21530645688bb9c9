// Inspects and repairs jobs, for users, the dashboard and `jr`. Start at monitor.ts.
export { Monitor, monitorOver } from './monitor.ts';
export type * from './types.ts';
