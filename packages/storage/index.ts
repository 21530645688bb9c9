export type * from './contract.ts';
export { HeldShard } from './memory/held-shard.ts';
export { PrivateShard } from './memory/private-shard.ts';
export type { KeptBatch } from './memory/shard.ts';
export { connectTo, MemoryStorage } from './memory/storage.ts';
export * from './open.ts';
export * from './rules.ts';
export * from './source.ts';
