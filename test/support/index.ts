// Whatever these helpers start is cleaned up when the test ends, or with the file if it was started in `beforeAll`.
export { onCleanup } from './cleanup.ts';
export { eachStorage, type TestStorage } from './each-storage.ts';
export { freePort } from './ports.ts';
export { spawnJrNode, spawnScript, startJrNode, TestProcess } from './process.ts';
export { ROOT, tempDir, tempProject } from './project.ts';
export { type FaultyProxy, startProxy } from './proxy.ts';
export { type RedisServer, startRedis } from './redis.ts';
export { startCluster, startSentinelGroup } from './redis-groups.ts';
export { until } from './until.ts';
