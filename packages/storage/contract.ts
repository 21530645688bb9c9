// What a storage must do. It makes atomic state changes, and applies the rules that need one view of all jobs: order,
// limits, twins, families and retention. Retry delays, cron times and hooks are decided by nodes.
import type {
  AttemptRecord,
  BatchReceipt,
  Control,
  Notice,
  Ending,
  ErrorText,
  FinalState,
  JobSpec,
  JobState,
  JobStatus,
  Limits,
  Logger,
  NewJob,
  NodeProfile,
  Payload,
  StepRecord,
  StorageFailure,
  Watcher,
} from '../core/index.ts';

export type { BatchReceipt, Control, Notice, StorageFailure };

export interface Storage {
  /** Each distributor, node and monitor opens its own connection. It keeps trying until `signal` aborts. */
  open(options: OpenOptions): Promise<Connection>;
}

/**
 * A part of the contract that a storage may do without. Fields that belong to one say so, and a storage that lacks it
 * may ignore them.
 *
 * `transitions`: keys, limits, a flow's inputs and a parent's outcome hold through a cancel, a retry by hand, a crash and
 * a changed definition, and nodes hear of the failures that storage decides on.
 *
 * `waits`: a job is set aside until a time or a message. `steering`: pauses, throttles and overrides of limits.
 */
export type Feature = 'transitions' | 'waits' | 'steering';

export interface OpenOptions {
  namespace: string;
  /** Absent to take the number that is stored. */
  shards?: number;
  /** For a monitor, which must not settle the number of shards of a namespace that is still empty. */
  passive?: boolean;
  log: Logger;
  signal: AbortSignal;
}

export interface Connection {
  /** The same for every connection to the same jobs. */
  readonly identity: string;
  /** A job lives in `shards[shardOf(id, shards.length)]`. */
  readonly shards: readonly Shard[];
  readonly features?: readonly Feature[];
  /** Why calls are not being answered, while that lasts. */
  problem(): string | undefined;
  /** Signals are hints and may be lost. A node gives its id: it then hears `wake`, and counts as present. */
  subscribe(listener: (signal: Signal) => void, nodeId?: string): Promise<void>;
  /** For a passive connection that found its namespace empty: takes on the identity and shards that it has by now. */
  catchUp?(): Promise<void>;
  /** For a passive connection: whether it found that no app or node has ever opened its namespace. */
  isUnused?(): boolean;
  /**
   * While stored data waits to be brought to this version's format: resolves once it is. Exchanges wait until then, and
   * `problem` says for what. A node counts as healthy meanwhile, so that a rolling deploy goes on.
   */
  migration?(): Promise<void> | undefined;
  /** Calls that are still waiting reject. */
  close(): Promise<void>;
}

export type Signal = { type: 'wake'; shard: number } | { type: 'mail'; shard: number; to: string } | { type: 'nodes' };

export interface Shard extends ShardReader {
  /** Applies the whole request atomically and once, in the order of calls. It waits out an outage. */
  exchange(request: Request): Promise<Reply>;
  /** How another thread can renew this node's lease. Without it, a blocked event loop loses the lease. */
  renewal?(nodeId: string): Renewal | undefined;
}

/** Bytes to write to a server: `greeting` once connected, then `beat` for each renewal. */
export interface Renewal {
  /** The path of a Unix socket, if `port` is 0. */
  host: string;
  port: number;
  tls?: object;
  /** The SHA-256 fingerprint of the one certificate to accept, in place of the usual checks. */
  fingerprint?: string;
  greeting: string | Uint8Array;
  beat: string | Uint8Array;
  /** For Redis: a harmless command that answers with an integer. With it, the way is tried at once, and failures are logged. */
  probe?: string;
  /** Gets new credentials, for the greeting of the next `Renewal`. */
  refresh?(): Promise<void>;
  /** Exchanges wait behind a large request or reply, so the thread must renew although the event loop is free. */
  isHeldUp?: boolean;
}

export interface ShardReader {
  load(ids: string[]): Promise<Array<StoredJob | undefined>>;
  /** Whether each job is stored. Without it, `load` is asked. */
  has?(ids: string[]): Promise<boolean[]>;
  /**
   * Looks at up to `limit` jobs. One that stays in its state from the first page to the last is returned at least once.
   * Jobs keep their order from one scan to the next, since a caller that stopped within a page reads it again.
   */
  scan(query: ScanQuery): Promise<{ jobs: StoredJob[]; cursor?: string; scanned: number }>;
  /** In any order. With `waits`, the job's messages are among them. */
  steps(id: string, cursor?: string): Promise<{ steps: StepRecord[]; cursor?: string }>;
  /** The prerequisites of each job. */
  needs(ids: string[]): Promise<string[][]>;
  /** Notices that a distributor has not acknowledged, oldest first: all of them, or at least 250 or 4 MiB. */
  mail(to: string): Promise<Notice[]>;
  /** With `nodesOnly`, `counts` and `controls` may be left empty, since they grow with the kinds of job and the groups. */
  overview(options?: { nodesOnly?: boolean }): Promise<Overview>;
  /** For each bucket start in `times`, its tallies. */
  history(resolution: Resolution, times: number[]): Promise<Tally[][]>;
  /** The limit that would stop a job from starting now. */
  limitReached(job: Pick<JobSpec, 'name' | 'group'>, limits: Limits): Promise<'concurrency' | 'rate' | undefined>;
}

/** Applied in this order: join, reports, timers, batches, commands, claim, leave. Acks may come at any point. */
export interface Request {
  node?: NodeRequest;
  batches?: Batch[];
  commands?: Command[];
  acks?: Array<{ to: string; stamps: number[] }>;
  /** For jobs that end in this exchange. What it leaves out is as the node that joined last has it. */
  retention?: Partial<Retention>;
  /** Distributors that the caller takes notices to itself. Others get a `mail` signal. */
  linked?: string[];
}

/** Every exchange with this renews the node's lease. */
export interface NodeRequest {
  id: string;
  /** Registers the node, or updates its profile. */
  join?: NodeProfile;
  /** `transitions`: the join only updates its profile. If its lease has lapsed, the reply says so. */
  isUpdate?: boolean;
  /** `transitions`, with a join: the states whose retention the node was told. Those rules cover stored jobs too. */
  chosenRetention?: FinalState[];
  /**
   * `transitions`: revoked jobs whose handlers have not returned. If its join has this field, a revoked job keeps its
   * permit until an exchange after the one that told the node, in which it is not listed.
   */
  stopping?: string[];
  /** `transitions`: claim no job of a worse priority. */
  worstPriority?: number;
  /** All that it is running. Storage hands back any other job that it has down as this node's. */
  holding?: string[];
  reports?: Report[];
  /** How many jobs to claim. */
  slots: number;
  /** How many more it could run, before this claim. */
  free: number;
  running: number;
  /** It has yet to begin some jobs that it claimed, so this visit does not confirm their starts for a rate limit. */
  unbegun?: boolean;
  /** Look for dead nodes too. */
  patrol?: boolean;
  tallies?: Tally[];
  leave?: boolean;
}

export interface Batch {
  /** All in this shard. */
  jobs: NewJob[];
  /** They are one flow: store all or none. */
  flow?: boolean;
  /** A batch may be sent again by another path. It is skipped unless `number` is above the last from `sender`. */
  token?: { sender: string; number: number };
}

/** A report about a job that the node has lost is ignored. */
export type Report = { id: string } & (
  | {
      type: 'end';
      ending: Ending;
      spawns?: NewJob[];
      attempt?: AttemptRecord;
      /** The job as it was claimed, which may spare storage a read. */
      job?: ClaimedJob;
    }
  | {
      type: 'retry';
      delay: number;
      error?: ErrorText;
      attempt?: AttemptRecord;
      job?: ClaimedJob;
      /** `transitions`: its handler is still running. It keeps its permit until it is due, and then goes first. */
      keepsTurn?: boolean;
      /** `waits`: the job is set aside, and `delay` is ignored. */
      wait?: Wait;
    }
  | { type: 'pause'; reason: string; step?: string; error?: ErrorText; attempt?: AttemptRecord }
  | { type: 'release' }
  | {
      type: 'step';
      step: StepRecord;
      spawns?: NewJob[];
      /** `waits`: the `label` of the record of the message that this step has read. */
      reads?: string;
    }
  | { type: 'progress'; value: Payload }
  | {
      /** A suspect starts alone, so a crash now is its own doing. */
      type: 'solo';
      /** `transitions`: instead it is `queued`, and a crash does not count; or it runs `shared`, and is not blamed. */
      trial?: 'queued' | 'shared';
    }
);

/** Each is answered with whether it changed anything; `watch`, with whether the job exists. */
export type Command = JobCommand | { type: 'pauseQueue'; queue: string; paused: boolean };

export type JobCommand = { id: string; onlyIf?: JobState } & (
  | {
      type: 'cancel' | 'destroy' | 'retry' | 'runNow';
      /** `transitions`, for `destroy`: a finished job stays for as long as another has its outcome as an input. */
      onceUnneeded?: boolean;
    }
  | { type: 'resume'; input?: Payload }
  | { type: 'watch'; watcher: Watcher }
);

/** What wakes a job that is set aside. It is `waiting` if it has `labels`, and else `scheduled`. */
export interface Wait {
  until?: number;
  labels: string[];
  /** How many of the job's messages the node knew of. If more have come, the job is ready at once. */
  seen: number;
  /**
   * The steps of this attempt have a `startOrder` above this. Storage keeps it in the status until the attempt ends by
   * a `pause` or by a `retry` with no `wait` or `keepsTurn`, or the job is retried by hand.
   */
  attemptStart: number;
}

/** A storage with the feature that one belongs to is given these among a request's `commands`. */
export type FeatureCommand =
  /** `waits`. False if the job is absent or finished, or has too many unread messages. */
  | { type: 'send'; id: string; label: string; value: Payload; key?: string }
  /** `steering`. Every shard is told. A throttle is never cut short by a shorter one. */
  | { type: 'control'; control: Omit<Control, 'since' | 'until'>; for?: number; remove?: boolean }
  /** `steering`. A schedule that is resumed between runs goes on at `next`. */
  | { type: 'pauseSchedule'; id: string; paused: boolean; next?: number };

export interface Reply {
  now: number;
  receipts: BatchReceipt[];
  answers: boolean[];
  claimed: ClaimedJob[];
  /** Jobs taken from this node since its last exchange. The same id may be in `claimed` again. */
  revoked: string[];
  /** `waits`: jobs that this node runs, and that have been sent a message since its last exchange. */
  messaged?: string[];
  /** Those that this exchange stored. */
  notices: Notice[];
  /** `transitions`: failures that storage decided on, of jobs that this node defines. Each goes to one node, once. */
  failures?: StorageFailure[];
  /** When a timer is next due, or a rate limit next has room. */
  wakeAt?: number;
  /** Work was left over to keep this exchange short; make another. */
  more: boolean;
  /**
   * `lost`: its lease lapsed and its jobs are gone, so it must join again. `forgotten`: storage has lost its data, so
   * it must join again. `behind`: storage lost its latest writes, so it must send `holding`.
   */
  standing?: 'lost' | 'forgotten' | 'behind';
  /** In answer to a patrol: no node is running a job, so there is none to recover, and heartbeats may be slower. */
  quiet?: boolean;
  /** The join was refused: a present node has the name, and was last heard at this time. */
  nameTakenAt?: number;
}

export interface ClaimedJob {
  id: string;
  spec: JobSpec;
  args: Payload;
  enqueuedAt: number;
  readyAt: number;
  /** May be absent if nothing has happened to it yet. */
  status?: JobStatus;
  /** Its record is damaged. `spec` is then a stand-in. */
  unreadable?: boolean;
}

export interface StoredJob {
  id: string;
  spec: JobSpec;
  args: Payload;
  enqueuedAt: number;
  /** The name of the node that stored it. */
  acceptedBy?: string;
  status: JobStatus;
}

export type Retention = Record<FinalState, boolean | { after?: number; keep?: number }>;

/** A label is `t` and a tag, `f` and a flow, `p` and a parent, or `r` alone for the recurring jobs. */
export type ScanQuery = ({ state: JobState } | { label: string }) & {
  name?: string;
  queue?: string;
  cursor?: string;
  limit: number;
};

export interface Overview {
  now: number;
  counts: Array<{ queue: string; name: string; state: JobState; count: number }>;
  pausedQueues: string[];
  /** `steering`: those in force. */
  controls?: Control[];
  oldestReadyAt?: number;
  nodes: Array<{ profile: NodeProfile; seenAt: number; running: number }>;
}

export type Resolution = 'minute' | 'hour';

/** `runs` counts the attempts that the sums and maxima are over. */
export interface Tally {
  name: string;
  completed: number;
  failed: number;
  retried: number;
  runs: number;
  waitSum: number;
  runSum: number;
  waitMax: number;
  runMax: number;
}
