// Whether a message from a peer has the fields and types that its handler counts on.
//
// Rare messages are checked by zod. Those that come with every job are checked by hand, which is several times faster.
import * as z from 'zod/mini';
import { isRecord, type JobStatus, type StepRecord } from '../core/index.ts';
import type { Message } from './messages.ts';
import { areCommands, isStatus, isStep } from './status-checks.ts';

type Fields = Record<string, unknown>;

const count = z.int().check(z.nonnegative());
const step = z.custom<StepRecord>(isStep);
const gate = z.tuple([z.int(), z.int(), z.int()]);

const flowLinks = z.object({
  needs: z.array(z.string()),
  gates: z.array(gate),
  feeds: z.array(z.tuple([z.string(), count])),
  dependents: count,
});

/** The parts of a `JobCopy` that a new job outside a flow does not have. */
export const jobExtras = z.object({
  status: z.optional(z.custom<JobStatus>(isStatus)),
  steps: z.optional(z.array(step)),
  links: z.optional(flowLinks),
});

const limits = z.object({
  concurrency: z.optional(count),
  rate: z.optional(z.object({ max: count, per: count, name: z.string() })),
});

const controls = z.array(
  z.object({
    kind: z.string(),
    name: z.optional(z.string()),
    group: z.optional(z.string()),
    limits: z.optional(limits),
    since: z.number(),
    until: z.optional(z.number()),
    version: z.number(),
  }),
);

const hello = z.object({
  profile: z.object({
    id: z.string(),
    name: z.string(),
    jobs: z.array(z.object({ name: z.string(), limits: z.optional(limits) })),
    queues: z.optional(z.array(z.string())),
    concurrency: count,
    lease: count,
  }),
  storage: z.object({
    identity: z.string(),
    shared: z.boolean(),
    shards: z.int().check(z.positive(), z.lte(256)),
    features: z.optional(z.array(z.string())),
  }),
  controls: z.optional(controls),
  keeper: z.optional(z.object({ port: z.int().check(z.positive(), z.lte(65_535)), word: z.string() })),
});

const receipt = z.object({
  duplicates: z.optional(z.array(z.tuple([count, z.string()]))),
  refused: z.optional(z.string()),
});

const stepAndGateChanges = z.object({
  steps: z.array(z.tuple([z.string(), step])),
  gates: z.array(z.tuple([z.string(), count, gate])),
});

export const isCount = (value: unknown): value is number => Number.isSafeInteger(value) && Number(value) >= 0;
export const isString = (value: unknown): value is string => typeof value === 'string';
const isStringIfSet = (value: unknown): boolean => value === undefined || isString(value);
const isListOf = (value: unknown, test: (item: unknown) => boolean): boolean =>
  Array.isArray(value) && value.every(test);
const isEmptyList = (value: unknown): boolean => Array.isArray(value) && value.length === 0;
const isEmptyRecord = (value: unknown): boolean => isRecord(value) && Object.keys(value).length === 0;
const isToken = (token: unknown): boolean => isRecord(token) && isString(token.sender) && isCount(token.number);
const isIdAndStatus = (pair: unknown): boolean =>
  Array.isArray(pair) && pair.length === 2 && isString(pair[0]) && isStatus(pair[1]);
const isNotice = (notice: unknown): boolean =>
  isRecord(notice) &&
  isCount(notice.stamp) &&
  isString(notice.ticket) &&
  isString(notice.id) &&
  isString(notice.state) &&
  isStringIfSet(notice.value) &&
  isStringIfSet(notice.error) &&
  isStringIfSet(notice.args);

/**
 * The call `source` reads a shard or commands it, and its args end with a method's name and that method's own args. A
 * bad read fails only its own call, but a bad command would fail the exchange that it shares with other work.
 */
function hasValidCommands(method: string, args: unknown[]): boolean {
  if (method !== 'source' || !args.includes('command')) return true;
  const commandArgs = args[args.indexOf('command') + 1];
  return Array.isArray(commandArgs) && areCommands(commandArgs[0]);
}

/** Lists of jobs are still packed at this point. packet.ts checks each job as it unpacks it. */
export const MESSAGE_CHECKS: Record<Message['type'], (message: Fields) => boolean> = {
  jobs: ({ number, jobs, token }) =>
    isCount(number) && Array.isArray(jobs) && jobs.length > 0 && (token === undefined || isToken(token)),
  ack: ({ shard, stamps }) => isCount(shard) && isListOf(stamps, isCount),
  sync: () => true,
  recall: ({ id, others = [] }) => isString(id) && isListOf(others, isString),
  disown: ({ ids }) => isListOf(ids, isString),
  held: ({ priority }) => priority === undefined || Number.isInteger(priority),
  failures: ({ jobs }) => Array.isArray(jobs),

  hello: (message) => hello.safeParse(message).success,
  receipt: (message) =>
    isCount(message.number) && (isEmptyRecord(message.receipt) || receipt.safeParse(message.receipt).success),
  slots: ({ free }) => isCount(free),
  notices: ({ shard, notices }) => isCount(shard) && isListOf(notices, isNotice),
  changes: (message) =>
    isListOf(message.started, isString) &&
    isListOf(message.dropped, isString) &&
    Array.isArray(message.copies) &&
    isListOf(message.statuses, isIdAndStatus) &&
    ((isEmptyList(message.steps) && isEmptyList(message.gates)) || stepAndGateChanges.safeParse(message).success),
  leaving: () => true,
  returned: ({ jobs }) => Array.isArray(jobs),

  call: ({ number, method, args }) =>
    isCount(number) && isString(method) && Array.isArray(args) && hasValidCommands(method, args),
  answer: ({ number, error }) => isCount(number) && isStringIfSet(error),
  controls: (message) => controls.safeParse(message.controls).success,
  bye: () => true,
};
