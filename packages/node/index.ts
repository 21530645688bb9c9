// A node is a worker: it takes jobs from distributors and from storage, runs them, and reports how they ended.
//
// A job passes through these files, in order. Its outcome goes back through 2, 3 and `links/links.ts`.
//   1. links/link.ts             It arrives from a distributor.
//   2. exchange/shard-buffer.ts  It waits for the next exchange with storage.
//   3. exchange/exchanger.ts     The exchange stores it, and claims jobs for the free slots.
//   4. run/runner.ts             A claimed job takes a slot.
//   5. run/perform.ts            Its handler runs. That of a `jobBatch` first waits in `batch/gatherer.ts`.
//
// `parts.ts` shows how the classes fit together, and `node.ts` starts and stops them.
export type { Gatherer } from './batch/gatherer.ts';
export { refuseIfBatch } from './batch/options.ts';
export type * from './batch/types.ts';
export { checkChildOptions } from './context/context.ts';
export { define, defineOwn, extendChain, type JobKind, strayChains } from './definitions/define.ts';
export { DefinitionSet } from './definitions/definition-set.ts';
export { importedFiles, importFile, isDirectory, jobFiles, loadJobs } from './definitions/loader.ts';
export { NodeHooks, onNodeStart, onNodeStop } from './definitions/node-hooks.ts';
export { preload } from './definitions/preload.ts';
export { refuseClashes } from './definitions/redefinition.ts';
export { registry } from './definitions/registry.ts';
export { validate } from './definitions/schema.ts';
export { isJobReference, toNamedCall } from './definitions/typed-call.ts';
export { isBundled } from './installation.ts';
export { Node } from './node.ts';
export type * from './types.ts';
