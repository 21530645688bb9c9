// `jobBatch`. The node layer gathers the jobs and calls the handler; this adds the types and `enqueue`.
import { type AnyArgs, type BatchContext, type BatchItem, type BatchOptions, type Schema } from '../../node/index.ts';
import { defineTyped, type JobDefinition } from './job.ts';

type Results = readonly unknown[] | void;
type Handler<Args, Returned> = (items: Array<BatchItem<Args>>, ctx: BatchContext) => Returned | Promise<Returned>;
/** `stack` tells an error from a result that happens to have a `name` and a `message`. */
type WithoutErrors<Item> = Item extends Error ? ('stack' extends keyof Item ? never : Item) : Item;
type ResultOf<Returned> = Returned extends ReadonlyArray<infer Item> ? WithoutErrors<Awaited<Item>> : undefined;

/**
 * Defines a job whose handler takes many jobs in one call. It returns nothing, or one result an item, in order. An
 * `Error` among the results is thrown for that job alone; a throw fails the attempt of every item.
 */
export function jobBatch<Args = AnyArgs, Returned extends Results = Results>(
  name: string,
  handler: Handler<Args, Returned>,
): JobDefinition<Args, ResultOf<Returned>>;
export function jobBatch<Input, Args, Returned extends Results>(
  name: string,
  options: BatchOptions<Input, Args> & { args: Schema<Input, Args> },
  handler: Handler<Args, Returned>,
): JobDefinition<Input, ResultOf<Returned>>;
export function jobBatch<Args = AnyArgs, Returned extends Results = Results>(
  name: string,
  options: BatchOptions<Args>,
  handler: Handler<Args, Returned>,
): JobDefinition<Args, ResultOf<Returned>>;
export function jobBatch(name: string, ...rest: unknown[]): JobDefinition {
  return defineTyped('jobBatch', name, rest);
}
