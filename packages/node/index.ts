export { checkChildOptions } from './context.ts';
export { define, extendChain, registry, strayChains } from './definitions.ts';
export { importFile, isDirectory, loadJobs } from './loader.ts';
export { Node } from './node.ts';
export { validate } from './schema.ts';
export type * from './types.ts';
