// What a job's `ctx` is built on. The same `Context` serves on the node's thread, where its host is the `Run`, and on a
// worker thread, where its host passes each call to that `Run`.
import { AsyncLocalStorage } from 'node:async_hooks';
import type { BuildConfig, JobSpec, Logger, NewJob, Payload, StepRecord } from '../../core/index.ts';
import type { StoredJob, Wait } from '../../storage/index.ts';
import type { ChildOptions, Receipt } from '../types.ts';
import type { MessageRead } from './inbox.ts';

export interface ContextHost {
  readonly facts: AttemptFacts;
  readonly settings: ContextSettings;
  signal(): AbortSignal;
  throwIfAborted(): void;
  /** The time by storage's clock. */
  now(): number;
  /** Returns a `now` that ignores later corrections from storage, so that two readings give a true duration. */
  steadyClock(): () => number;
  log(): Logger;
  progress(value: Payload): void;
  measure(label: string, value: number): void;
  /** Tells storage that a step has started, failed or paused, without waiting. A start throws if the run is over. */
  reportStep(step: StepRecord): void;
  /** Stores a completed step with its children. Rejects if the run is over. */
  saveStep(step: StepRecord, spawns: NewJob[]): Promise<void>;
  enqueue(name: string, args: unknown, options: ChildOptions): Promise<Receipt>;
  /** Calls back after `ms` on the clock of `now`. Returns a function that cancels it. */
  after(ms: number, callback: () => void): () => void;
  whyCannotWait(): string | undefined;
  /** Tells storage that a wait has opened or ended, without waiting. `reads` is the record of the message that it took. */
  reportWait(step: StepRecord, reads?: string): void;
  readMessages(): Promise<MessageRead>;
  /** Calls `listener` whenever the job has been sent a message since its claim, and at once if it has already. */
  onMessage(listener: () => void): void;
  /** Ends the run, with the `wait` of its `AttemptState`. */
  setAside(): void;
}

/** The settings that it takes to encode values and to make child jobs. */
export type ContextSettings = BuildConfig & { shards: number; hasWaits: boolean };

/** What is known of an attempt before its handler is called. It is plain data, so that it can be sent to a thread. */
export interface AttemptFacts {
  id: string;
  spec: JobSpec;
  attempt: number;
  node: string;
  enqueuedAt: number;
  /** For a recurring job, the time that this run is for. */
  scheduledFor?: number;
  /** What `JR.resume` was given. */
  input?: Payload;
  /** The step at which an earlier attempt paused. */
  pausedStep?: string;
  /** The steps that earlier attempts stored. */
  steps?: StepRecord[];
  /** Its messages. They were read after `readAt`, by when it had been sent `messagesSent`. */
  messages?: StepRecord[];
  readAt?: number;
  messagesSent?: number;
  /** As in its status. */
  attemptStart?: number;
  sleptUntil?: number;
  /** The job's prerequisites in its flow. */
  needs?: StoredJob[];
}

/** What the rest of an attempt uses of its `Steps`, which documents each member. */
export interface AttemptSteps {
  readonly busy: boolean;
  readonly current: { spawns: NewJob[] } | undefined;
  close(): Promise<void>;
  reopen(): void;
}

/** Marks the code that may use `ctx` although its job is set aside. On Node 20 it slows every promise while enabled. */
const exemptFromWait = new AsyncLocalStorage<AttemptState>();
let exemptCalls = 0;

/** What an attempt gathers as it runs. `ctx` writes to it, but job code cannot reach it. */
export class AttemptState {
  /** What the handler returned. */
  result: unknown;
  /** Children that were spawned outside any step. */
  spawns: NewJob[] | undefined;
  /** The step that threw `PauseJob` in this attempt. */
  pausedStep: string | undefined;
  /** The step that was resumed has completed, so `ctx.input` is empty from here on. */
  inputUsed = false;
  /** Made when `ctx.step` is first read. */
  steps: AttemptSteps | undefined;
  /** Job code has read `ctx.signal`, or a step has been thrown its reason. */
  mayKnowOfAbort = false;
  /** Made by the first `ctx.sleep` or `ctx.waitFor`. */
  waits: { drop(): void } | undefined;
  /** The job has been set aside in this wait. */
  wait: Wait | undefined;

  /** The job has been set aside, so a call of `ctx` must do nothing, and never settle. */
  get isSetAside(): boolean {
    return this.wait !== undefined && exemptFromWait.getStore() !== this;
  }

  /** Runs a hook, for which `ctx` goes on working after the job has been set aside. */
  async outsideWait(hook: () => Promise<void>): Promise<void> {
    exemptCalls++;
    await exemptFromWait.run(this, hook);
    exemptCalls--;
    if (exemptCalls === 0) exemptFromWait.disable();
  }
}
