// Whether the job statuses, steps and commands that a peer sends have the right types. Storage acts on them later,
// where an error would harm more than that peer's link. A memory node sends a status for most jobs, so these are by
// hand.
import { isRecord, JOB_STATES, type JobStatus, type StepRecord } from '../core/index.ts';

type Test = (value: unknown) => boolean;

const string: Test = (value) => typeof value === 'string';
const number: Test = (value) => typeof value === 'number' && !Number.isNaN(value);
const flag: Test = (value) => typeof value === 'boolean';
const state: Test = (value) => (JOB_STATES as readonly unknown[]).includes(value);

const watcher = recordOf({ to: string, ticket: string }, 'to', 'ticket');

function listOf(test: Test): Test {
  return (value) => Array.isArray(value) && value.every(test);
}

/** A field that is not in `fields` comes from a later version, and passes. */
function recordOf(fields: Record<string, Test>, ...required: string[]): Test {
  const tests = new Map(Object.entries(fields));
  return (value) => {
    if (!isRecord(value) || required.some((name) => value[name] === undefined)) return false;
    for (const name in value) if (value[name] !== undefined && tests.get(name)?.(value[name]) === false) return false;
    return true;
  };
}

const ending = recordOf({ state, result: string, error: string, args: string, next: number }, 'state');

const STATUS_FIELDS: Record<keyof JobStatus, Test> = {
  state,
  failures: number,
  crashes: number,
  solo: flag,
  untried: flag,
  doomed: string,
  dueAt: number,
  slot: number,
  expiresAt: number,
  startedAt: number,
  finishedAt: number,
  node: string,
  result: string,
  error: string,
  attempts: listOf(recordOf({ attempt: number, node: string, startedAt: number, finishedAt: number, error: string })),
  progress: string,
  hasSteps: flag,
  waitsFor: listOf(string),
  sleptUntil: number,
  attemptStart: number,
  messages: number,
  unread: number,
  unreadBytes: number,
  schedulePaused: flag,
  betweenRuns: flag,
  pauseReason: string,
  pausedStep: string,
  input: string,
  watchers: listOf(watcher),
  unwatched: listOf(string),
  holdsKey: flag,
  permit: string,
  ordered: flag,
  gated: flag,
  hasNeeds: flag,
  holdsNeeds: flag,
  isInput: flag,
  needsReleased: flag,
  discarded: flag,
  dependents: number,
  settled: flag,
  children: number,
  childError: string,
  failedChildren: number,
  generation: string,
  parentGeneration: string,
  ownEnding: ending,
  pending: ending,
  replacement: recordOf({ spec: string, args: string }, 'spec', 'args'),
  retain: flag,
};

const STEP_FIELDS: Record<keyof StepRecord, Test> = {
  message: string,
  label: string,
  index: number,
  state: string,
  startedAt: number,
  finishedAt: number,
  startOrder: number,
  finishOrder: number,
  value: string,
  error: string,
  thrown: string,
  requested: recordOf({ type: string }, 'type'),
  wait: string,
  until: number,
};

const jobCommand = recordOf({ type: string, id: string, onlyIf: state, input: string }, 'type', 'id');
const queueCommand = recordOf({ queue: string, paused: flag }, 'queue', 'paused');

const sendCommand = recordOf({ id: string, label: string, value: string, key: string }, 'id', 'label', 'value');
const rate = recordOf({ max: number, per: number, name: string }, 'max', 'per', 'name');
const limits = recordOf({ concurrency: number, rate });
const control = recordOf({ kind: string, name: string, group: string, limits }, 'kind');
const controlCommand = recordOf({ control, for: number, remove: flag }, 'control');
const scheduleCommand = recordOf({ id: string, paused: flag, next: number }, 'id', 'paused');

export const areCommands = listOf((value) => {
  if (!isRecord(value)) return false;
  if (value.type === 'pauseQueue') return queueCommand(value);
  if (value.type === 'send') return sendCommand(value);
  if (value.type === 'control') return controlCommand(value);
  if (value.type === 'pauseSchedule') return scheduleCommand(value);
  return jobCommand(value) && (value.type !== 'watch' || watcher(value.watcher));
});
export const isStatus = recordOf(STATUS_FIELDS, 'state');
export const isStep = recordOf(STEP_FIELDS, 'label', 'index', 'state');
