export { Client } from './client.ts';
export { Distributor } from './distributor.ts';
export type { Feedback } from './feedbacks.ts';
export type * from './types.ts';
