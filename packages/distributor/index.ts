// The distributor is the part of an app that takes jobs from callers to where they are stored, and brings their
// outcomes back. `distributor.ts` is what the app calls, and `components.ts` shows how the parts fit together.
//
//   enqueue/   The buffer that gathers enqueues, and times them out.
//   routing/   Where each job goes, and where it goes next if that fails.
//   senders/   The two ways out: the app's own storage connection, and a link to a node.
//   fleet/     The linked nodes: finding them, letting them in, and picking one.
//   backlog/   The jobs that the app holds until a node can take them.
//   memory/    What only memory nodes need: replicas of their jobs, and keys that stay on one node.
//   feedback/  From a job's outcome to the code that awaits it.
//   admin/     Commands and reads, for the app, its monitors and `jr`.
//
// With Redis, a job goes from `distributor.ts` through `enqueue/enqueue-buffer.ts`, `routing/router.ts` and
// `senders/batch-sender.ts` to one of the two senders. Its outcome comes back through either sender to
// `feedback/feedback-registry.ts`.
export { DistributorClient } from './admin/distributor-client.ts';
export { Distributor } from './distributor.ts';
export type { Feedback } from './feedback/feedback-registry.ts';
export type * from './types.ts';
