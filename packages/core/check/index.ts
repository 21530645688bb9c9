// What the other layers import as `check`. Start at check.ts.
export * from './check.ts';
export * from './per-job.ts';
export * from './values.ts';
