export type * from '../monitor/index.ts';
