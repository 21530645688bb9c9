export { checkChildOptions } from './context/context.ts';
export { define, extendChain, strayChains } from './definitions/define.ts';
export { importFile, isDirectory, loadJobs } from './definitions/loader.ts';
export { registry } from './definitions/registry.ts';
export { validate } from './definitions/schema.ts';
export { Node } from './node.ts';
export type * from './types.ts';
