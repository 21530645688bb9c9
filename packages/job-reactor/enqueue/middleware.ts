import { check, type EnqueueOptions, invalid, isRecord, type Receipt, show } from '../../core/index.ts';
import type { PerformMiddleware } from '../../node/index.ts';

const MAX_META = 8192;

/** A job on its way in. Middleware may change `args`, `options` and `meta` before it calls `next`. */
export interface EnqueuedJob {
  readonly name: string;
  // oxlint-disable-next-line typescript/no-explicit-any -- middleware sees the args of every job
  args: any;
  options: EnqueueOptions;
  /** Short strings that travel with the job, and reach it as `ctx.meta`. */
  meta: Record<string, string>;
}

export type EnqueueMiddleware = (job: EnqueuedJob, next: () => Promise<Receipt>) => unknown;

export interface Middleware {
  /** Wraps each enqueue. `next` stores the job; throw to refuse it. */
  enqueue?: EnqueueMiddleware;
  /** Wraps the chain of each attempt. `next` resolves with the job's result, or rejects with what the chain threw. */
  perform?: PerformMiddleware;
}

/** It may be an instance of a plugin's class, with fields of its own. */
export function checkMiddleware(middleware: unknown): Middleware {
  if (!isRecord(middleware)) throw invalid('use', `${show(middleware)} is not an object with enqueue or perform`);
  const [enqueue, perform] = (['enqueue', 'perform'] as const).map((name) =>
    middleware[name] === undefined
      ? undefined
      : check.callable<() => unknown>()(middleware[name], name).bind(middleware),
  );
  if (Object.getPrototypeOf(middleware) === Object.prototype)
    check.onlyKnownNames(middleware, ['enqueue', 'perform']);
  if (!enqueue && !perform) throw invalid('use', 'the middleware has neither enqueue nor perform');
  return { enqueue, perform };
}

const isText = (value: unknown): boolean => typeof value === 'string' && value.isWellFormed();

export function checkMeta(meta: unknown): Record<string, string> | undefined {
  if (!isRecord(meta) || !Object.entries(meta).flat().every(isText))
    throw invalid('meta', 'it must be an object of strings');
  if (JSON.stringify(meta).length > MAX_META)
    throw invalid('meta', `it is over ${MAX_META} characters; put large values in the args`);
  return Object.keys(meta).length > 0 ? ({ ...meta } as Record<string, string>) : undefined;
}

/** Middleware that does not call `next` may answer with a receipt of its own. */
export async function throughMiddleware(
  chain: EnqueueMiddleware[],
  job: EnqueuedJob,
  store: () => Promise<Receipt>,
): Promise<Receipt> {
  const next = async (index: number): Promise<Receipt> => {
    const middleware = chain[index];
    if (!middleware) return store();
    let inner: Promise<Receipt> | undefined;
    const answer = await middleware(job, () => {
      inner = next(index + 1);
      // If the middleware does not await it, we do.
      inner.catch(() => {});
      return inner;
    });
    if (isRecord(answer) && typeof answer.id === 'string') return answer as unknown as Receipt;
    if (inner) return inner;
    throw invalid(
      'use',
      `an enqueue middleware neither called next nor threw, so the job ${show(job.name)} was not stored`,
    );
  };
  return next(0);
}
