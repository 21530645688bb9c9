// Inspects and repairs jobs, for users, the dashboard and `jr`. Start at monitor.ts.
export { foundNamespaceUnused, Monitor, monitorOver } from './monitor.ts';
export type * from './types.ts';
