// The distributor's types that are part of the public API.

export interface ConnectedNode {
  name: string;
  host: string;
  pid: number;
  concurrency: number;
  /** Its free slots, as it last reported. */
  free: number;
  /** Absent for all queues. */
  queues?: string[];
  /** The names of the jobs that it defines. */
  jobs: string[];
  /** `'shared'` is Redis, or a storage of your own. */
  storage: 'memory' | 'shared';
}

/** The events that a distributor emits in its app. */
export interface DistributorEvents {
  'node:connected': { name: string };
  'node:disconnected': { name: string; reason: string };
}

/** A job that the app still held when it stopped. */
export interface UnsentJob {
  id: string;
  name: string;
  args: unknown;
}
