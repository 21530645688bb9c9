export { Client } from './admin/distributor-client.ts';
export { Distributor } from './distributor.ts';
export type { Feedback } from './feedback/feedback-registry.ts';
export type * from './types.ts';
