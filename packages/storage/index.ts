export type * from './contract.ts';
export { BacklogQueue } from './memory/replication/backlog-queue.ts';
export { ReplicatedShard } from './memory/replication/replicated-shard.ts';
export { MemoryShard, type ReplicatedBatch } from './memory/shard.ts';
export { connectTo, MemoryStorage } from './memory/storage.ts';
export * from './controls.ts';
export * from './open.ts';
export * from './rules.ts';
export * from './source.ts';
