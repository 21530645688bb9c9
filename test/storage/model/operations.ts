// What the model-based test may do to a storage. An operation picks its job by a number, among those there are then.
import * as fc from 'fast-check';

const { array, boolean, constant, constantFrom, integer, nat, oneof, record } = fc;

export const NODES = ['n0', 'n1', 'n2'] as const;

type ValueOf<T> = T extends fc.Arbitrary<infer Value> ? Value : never;

/** Each field is there about one time in `odds`. */
function some<T extends Record<string, fc.Arbitrary<unknown>>>(odds: number, fields: T) {
  const rare = Object.entries(fields).map(([name, field]) => [
    name,
    oneof({ arbitrary: constant(undefined), weight: odds - 1 }, { arbitrary: field, weight: 1 }),
  ]);
  return record(Object.fromEntries(rare)) as fc.Arbitrary<{
    [K in keyof T]?: ValueOf<T[K]>;
  }>;
}

const weighted = <T extends Array<[number, fc.Arbitrary<unknown>]>>(...choices: T) =>
  oneof(...choices.map(([weight, arbitrary]) => ({ weight, arbitrary }))) as fc.Arbitrary<ValueOf<T[number][1]>>;

const ticks = integer({ min: 0, max: 5 });
const pick = nat(30);
const letter = constantFrom('a', 'b');

const OPTIONS = {
  group: letter,
  awaited: constant(true),
  id: constantFrom('x', 'y', 'z'),
  queue: constant('slow'),
  priority: constantFrom(-1, 1),
  node: constantFrom(...NODES),
  strictNode: constant(true),
  notNode: constantFrom(...NODES),
  after: ticks,
  runAt: ticks,
  expiresIn: ticks,
  keep: ticks,
  recurs: constantFrom('period', 'cron', 'schedule', 'another schedule'),
  unique: record({ key: letter, until: constantFrom('started' as const, 'finished' as const) }),
  debounce: record({ key: letter, wait: ticks, hasMaxWait: boolean() }),
  tags: fc.subarray(['red', 'blue']),
  watchers: constant(true),
};
const job = record({ name: pick, options: some(2, OPTIONS) });

const need = fc.letrec<{ need: number | { any: boolean; of: unknown[] } }>((tie) => ({
  need: oneof({ maxDepth: 2 }, nat(5), record({ any: boolean(), of: array(tie('need'), { maxLength: 3 }) })),
})).need;
const member = record({ job, need: fc.option(need, { nil: undefined }), runOnFailure: boolean() });
const token = fc.option(nat(20), { nil: undefined, freq: 2 });
const batch = weighted(
  [3, record({ jobs: array(job, { minLength: 1, maxLength: 3 }), copies: constantFrom(1, 1, 3), token })],
  [1, record({ flow: array(member, { minLength: 1, maxLength: 5 }), token })],
);

const spawns = oneof({ weight: 2, arbitrary: array(job, { maxLength: 0 }) }, array(job, { maxLength: 3 }));
const state = constantFrom('completed', 'completed', 'completed', 'failed', 'cancelled');
const report = weighted(
  [8, record({ type: constant('end'), pick, state, spawns })],
  [3, record({ type: constant('retry'), pick, delay: ticks, failed: boolean() })],
  [1, record({ type: constant('pause'), pick, label: letter, failed: boolean() })],
  [2, record({ type: constant('step'), pick, label: letter, done: boolean(), spawns })],
  [3, record({ type: constantFrom('release', 'progress', 'solo', 'stale'), pick })],
);

const command = weighted(
  [
    10,
    record({
      type: constantFrom('cancel', 'destroy', 'clear', 'retry', 'retry', 'runNow', 'resume', 'watch'),
      pick,
      onlyIf: weighted([6, constant(undefined)], [1, constantFrom('ready', 'running', 'failed')]),
    }),
  ],
  [1, record({ type: constant('pauseQueue'), queue: constantFrom('default', 'slow'), paused: boolean() })],
);

/** With `linger`, revoked handlers have yet to return. The last two are joins that update the node's profile. */
const TWISTS = ['leave', 'forget a job', 'acknowledge', 'linger', 'change limits', 'change retention'] as const;
const node = constantFrom(...NODES);
const sometimes = <T>(item: fc.Arbitrary<T>) => weighted([3, constant([] as T[])], [1, array(item, { maxLength: 3 })]);
const operation = weighted(
  [5, record({ type: constant('app'), batches: array(batch, { maxLength: 2 }), commands: sometimes(command) })],
  [
    2,
    record({
      type: constant('app'),
      batches: array(batch, { maxLength: 0 }),
      commands: array(command, { maxLength: 4 }),
    }),
  ],
  [
    12,
    record({
      type: constant('visit'),
      node,
      slots: nat(4),
      worstPriority: weighted([9, constant(undefined)], [1, constantFrom(-1, 0)]),
      reports: array(report, { maxLength: 4 }),
      batches: sometimes(batch),
      commands: sometimes(command),
      twist: weighted([7, constant(undefined)], [4, constantFrom(...TWISTS)]),
    }),
  ],
  [1, record({ type: constant('crash'), node })],
  [1, record({ type: constant('wait'), ticks })],
);

const rule = constantFrom(true, true, false, false, { keep: 2 }, { after: 2500 }, { after: 4500, keep: 1 });
const retention = record({ completed: rule, failed: rule, cancelled: rule });

/** Each scenario uses only some of the names and options, so that those few meet each other often. */
export const scenario = record({
  names: fc.subarray(['plain', 'other', 'serial', 'pair', 'rated'], { minLength: 1, maxLength: 3 }),
  options: fc.subarray(Object.keys(OPTIONS), { maxLength: 10 }),
  retention,
  laterRetention: retention,
  operations: array(operation, { maxLength: 60, size: 'max' }),
});

const done = record({
  type: constant('end'),
  pick,
  state: constant('completed'),
  spawns: array(job, { maxLength: 0 }),
});
const push = record({
  jobs: array(record({ name: pick, options: some(3, OPTIONS) }), { minLength: 1, maxLength: 2 }),
  copies: constantFrom(1, 2),
  token: weighted([3, constant(undefined)], [1, token]),
});
const routine = record({
  type: constant('visit'),
  node: constant(NODES[0]),
  slots: constantFrom(9, 9, 9, 1),
  worstPriority: constant(undefined),
  reports: array(weighted([12, done], [1, report]), { maxLength: 5 }),
  batches: array(push, { maxLength: 2 }),
  commands: array(command, { maxLength: 0 }),
  twist: constantFrom(undefined, 'acknowledge'),
});

const burst = record({
  type: constant('app'),
  batches: array(
    push.map(({ jobs }) => ({ jobs: jobs.slice(0, 1), copies: 12, token: undefined })),
    { minLength: 1, maxLength: 1 },
  ),
  commands: sometimes(command),
});
const draining = routine.map((visit) => ({ ...visit, slots: 1 + (visit.reports.length % 3), batches: [] }));

/** A node keeps up with the jobs that are pushed to it, or works through bursts, and now and then something else happens. */
export const calmScenario: typeof scenario = record({
  names: constantFrom(['plain'], ['plain'], ['plain', 'other'], ['plain', 'plain', 'other', 'pair']),
  options: fc.subarray(Object.keys(OPTIONS), { maxLength: 2 }).map((options) => ['awaited', ...options]),
  retention: record({ completed: weighted([9, constant(true)], [1, rule]), failed: rule, cancelled: rule }),
  laterRetention: retention,
  operations: oneof(
    array(weighted([8, routine], [1, operation]), { maxLength: 60, size: 'max' }),
    fc
      .tuple(
        burst,
        array(weighted([12, draining], [2, burst], [1, routine], [1, operation]), { maxLength: 60, size: 'max' }),
      )
      .map(([first, rest]) => [first, ...rest]),
  ),
});

const mishap = weighted(
  [4, record({ type: constant('end'), pick, state: constantFrom('completed', 'failed'), spawns })],
  [2, record({ type: constant('release'), pick })],
  [2, report],
);
const troubled = record({
  type: constant('visit'),
  node: constantFrom(NODES[0], NODES[0], NODES[1]),
  slots: nat(4),
  worstPriority: constant(undefined),
  reports: array(mishap, { minLength: 1, maxLength: 3 }),
  batches: weighted([5, constant([])], [1, array(batch, { minLength: 1, maxLength: 1 })]),
  commands: array(command, { maxLength: 0 }),
  twist: constantFrom(undefined, undefined, 'linger'),
});
const repair = record({
  type: constant('app'),
  batches: array(batch, { maxLength: 0 }),
  commands: array(command, { minLength: 1, maxLength: 2 }),
});

/** Few jobs, much alike, that fail and come back often, while someone repairs them by hand. */
export const troubledScenario: typeof scenario = record({
  names: constantFrom(['plain'], ['plain', 'other'], ['serial'], ['serial', 'plain'], ['pair', 'rated']),
  options: fc.subarray(['group', 'unique', 'expiresIn', 'recurs', 'keep'], { maxLength: 3 }),
  retention: record({ completed: rule, failed: constant(false), cancelled: rule }),
  laterRetention: retention,
  operations: array(weighted([6, troubled], [3, repair], [2, operation]), { maxLength: 60, size: 'max' }),
});

const steering = weighted(
  [
    4,
    record({
      type: constant('control'),
      kind: constantFrom('pause', 'throttle', 'limits'),
      name: pick,
      covers: constantFrom('name', 'name', 'group', 'both'),
      group: letter,
      limits: constantFrom({ concurrency: 1 }, { concurrency: 2 }, { rate: { max: 1, per: 2500 } }),
      lasts: weighted([1, constant(undefined)], [2, ticks]),
      remove: constantFrom(false, false, true),
    }),
  ],
  [1, record({ type: constant('pauseSchedule'), pick, paused: boolean(), next: ticks })],
);
const steer = record({
  type: constant('app'),
  batches: array(batch, { maxLength: 1 }),
  commands: array(steering, { minLength: 1, maxLength: 2 }),
});

/** Jobs and schedules are paused, throttled and limited while they run. */
export const steeredScenario = record({
  names: constantFrom(['plain'], ['plain', 'other'], ['plain', 'pair'], ['serial', 'rated']),
  options: fc.subarray(['group', 'recurs', 'priority', 'after', 'awaited'], { maxLength: 3 }),
  retention,
  laterRetention: retention,
  operations: array(weighted([3, steer], [3, routine], [2, troubled], [3, operation]), { maxLength: 60, size: 'max' }),
}) as typeof scenario;

const waiting = weighted(
  [
    5,
    record({
      type: constant('wait'),
      pick,
      labels: fc.subarray(['a', 'b']),
      until: fc.option(ticks, { nil: undefined }),
    }),
  ],
  [3, record({ type: constant('read'), pick, message: nat(3) })],
);
const sending = record({ type: constant('send'), pick, label: letter, key: fc.option(letter, { nil: undefined }) });
const messages = array(weighted([3, sending], [1, command]), { maxLength: 3 });
const patient = record({
  type: constant('visit'),
  node: constantFrom(NODES[0], NODES[0], NODES[1]),
  slots: nat(4),
  worstPriority: constant(undefined),
  reports: array(weighted([3, waiting], [1, report]), { maxLength: 3 }),
  batches: sometimes(batch),
  commands: weighted([2, constant([])], [1, messages]),
  twist: constant(undefined),
});
const post = record({ type: constant('app'), batches: array(batch, { maxLength: 1 }), commands: messages });

/** Jobs sleep and wait for messages, which come before, during and after the wait. */
export const waitingScenario = record({
  names: constantFrom(['plain'], ['serial'], ['serial', 'plain'], ['pair', 'rated']),
  options: fc.subarray(['group', 'recurs', 'unique', 'debounce', 'expiresIn', 'id', 'awaited'], { maxLength: 3 }),
  retention,
  laterRetention: retention,
  operations: array(weighted([8, patient], [4, post], [1, steer], [3, operation]), { maxLength: 60, size: 'max' }),
}) as typeof scenario;

export type SendPlan = ValueOf<typeof sending>;
export type SteeringPlan = ValueOf<typeof steering>;
export type Scenario = ValueOf<typeof scenario>;
export type JobPlan = ValueOf<typeof job>;
export type BatchPlan = ValueOf<typeof batch>;
export type ReportPlan = ValueOf<typeof report> | ValueOf<typeof waiting>;
export type CommandPlan = ValueOf<typeof command>;
