export interface ConnectedNode {
  name: string;
  host: string;
  pid: number;
  concurrency: number;
  /** Its free slots, as last heard. */
  free: number;
  /** Absent for all queues. */
  queues?: string[];
  /** The names of the jobs that it defines. */
  jobs: string[];
  /** `'shared'` is Redis, or a storage of your own. */
  storage: 'memory' | 'shared';
}

/** Heard in the app. */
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
