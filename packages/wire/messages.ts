// What a distributor and a node say to each other. packet.ts encodes these, and message-checks.ts checks them.
//
// The names of types and fields are those on the wire, so protocol 1 fixes them. A peer ignores a type or a field that
// it does not know, so adding one needs no new protocol.
import type { BatchReceipt, Changes, ErrorText, JobCopy, NodeProfile, Notice, SharedControl } from '../core/index.ts';

/** A node's first message in a session, sent again whenever its profile changes. */
export interface Hello {
  profile: NodeProfile;
  /** `shared` is false if the storage is the node's own memory. */
  storage: { identity: string; shared: boolean; shards: number; features?: readonly string[] };
  /** Those of a memory node. */
  controls?: SharedControl[];
  /** A port on which a thread of the node answers with `word`, while a job blocks the node's event loop. */
  keeper?: { port: number; word: string };
}

type FromDistributor =
  /** A batch of jobs to store, all of one shard. */
  | {
      type: 'jobs';
      /** The receipt quotes it. */
      number: number;
      jobs: JobCopy[];
      /** The jobs are one flow, to be stored all together or not at all. */
      flow?: boolean;
      /** Storage knows a repeat by this, so the batch may also be sent by another path. */
      token?: { sender: string; number: number };
      /** The receipt may wait, to travel with the outcomes of jobs that end at once. */
      patient?: boolean;
    }
  /** These notices have arrived, and storage can drop them. */
  | { type: 'ack'; shard: number; stamps: number[] }
  /** Send the notices that storage has for me. */
  | { type: 'sync' }
  /** To a memory node: give this job back, and the `others`. */
  | { type: 'recall'; id: string; others?: string[] }
  /** To a memory node that was taken for dead and is back: drop these jobs, which went elsewhere. */
  | { type: 'disown'; ids: string[] }
  /** To a memory node: the best priority among the jobs that wait for it in my backlog, if there are any. */
  | { type: 'held'; priority?: number }
  /** These jobs failed in my backlog, so run their hooks and events. Each has its `error` and `failures` in `status`. */
  | { type: 'failures'; jobs: JobCopy[] };

type FromNode =
  | ({ type: 'hello' } & Hello)
  /** What became of the batch with this number. */
  | { type: 'receipt'; number: number; receipt: BatchReceipt }
  /** How many more jobs I can run now. */
  | { type: 'slots'; free: number }
  /** Outcomes and progress of jobs that you await. With `more`, a `sync` fetches further ones. */
  | { type: 'notices'; shard: number; notices: Notice[]; more?: boolean }
  /** From a memory node: what has happened to the jobs that you keep copies of. */
  | ({ type: 'changes' } & Changes)
  /** I am stopping, so send no more jobs. */
  | { type: 'leaving' }
  /** From a memory node: jobs that I give back. */
  | { type: 'returned'; jobs: JobCopy[] };

type FromEither =
  /** A request and its answer, which share a number. See rpc.ts. */
  | { type: 'call'; number: number; method: string; args: unknown[]; jobs?: JobCopy[] }
  | { type: 'answer'; number: number; value?: unknown; error?: ErrorText }
  /** Between a memory node and an app: pauses, throttles and overrides that may be news to you. */
  | { type: 'controls'; controls: SharedControl[] }
  /** The session ends here. */
  | { type: 'bye' };

export type Message = FromDistributor | FromNode | FromEither;
