// What all other layers share: the job record, options and settings, codecs and errors. Nothing here does I/O.
export * from './check/address.ts';
export * from './check/duration.ts';
export * as check from './check/index.ts';
export { BadValue, type Check } from './check/index.ts';
export { invalid, show } from './check/messages.ts';
export * from './codec/error.ts';
export * from './codec/spec.ts';
export * from './codec/value.ts';
export * from './control-errors.ts';
export * from './errors.ts';
export * from './job/backoff.ts';
export * from './job/build.ts';
export * from './job/flow-gates.ts';
export * from './job/ids.ts';
export * from './job/placement.ts';
export type * from './job/receipts.ts';
export * from './job/record.ts';
export * from './job/recurrence.ts';
export * from './job/sharding.ts';
export * from './options/enqueue-options.ts';
export * from './options/environment.ts';
export * from './options/milliseconds-warning.ts';
export * from './options/settings.ts';
export * from './util/clock.ts';
export * from './util/emitter.ts';
export * from './util/high-turnover-map.ts';
export * from './util/is-record.ts';
export * from './util/logger.ts';
export * from './util/spelling.ts';

// Aliases for the layers that use these names.
export {
  type RequestedOutcome as Verdict,
  requestedOutcomeOf as verdictOf,
  withRequestedOutcome as withVerdict,
} from './control-errors.ts';
export {
  type BuildConfig as DraftConfig,
  buildJob as draftJob,
  checkFlowOrSpawnMember as checkMember,
} from './job/build.ts';
export { NodeCapabilities as Abilities } from './job/placement.ts';
export { millisecondsWarning as doubtAbout } from './options/milliseconds-warning.ts';
export { HighTurnoverMap as ChurnMap } from './util/high-turnover-map.ts';
