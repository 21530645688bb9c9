export { checkChildOptions } from './context/context.ts';
export { define, extendChain, registry, strayChains } from './definitions/define.ts';
export { importFile, isDirectory, loadJobs } from './definitions/loader.ts';
export { Node } from './node.ts';
export { validate } from './definitions/schema.ts';
export type * from './types.ts';
