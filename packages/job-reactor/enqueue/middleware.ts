// What `JR.use` takes, and how an enqueue is run through it. A node runs the `perform` half.
import {
  check,
  decode,
  type EnqueueOptions,
  invalid,
  isRecord,
  type Payload,
  type Receipt,
  show,
} from '../../core/index.ts';
import type { PerformMiddleware } from '../../node/index.ts';

const MAX_META_LENGTH = 8192;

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

const checkMethod = check.callable<() => unknown>();

/** Returns its methods, bound to it. */
export function checkMiddleware(middleware: unknown): Middleware {
  if (!isRecord(middleware)) throw invalid('use', `${show(middleware)} is not an object with enqueue or perform`);
  const boundMethod = (name: keyof Middleware): (() => unknown) | undefined =>
    middleware[name] === undefined ? undefined : checkMethod(middleware[name], name).bind(middleware);
  const enqueue = boundMethod('enqueue');
  const perform = boundMethod('perform');
  // An instance of a plugin's class may have fields of its own. In a plain object, any other is a misspelling.
  const isPlain = Object.getPrototypeOf(middleware) === Object.prototype;
  if (isPlain) check.onlyKnownNames(middleware, ['enqueue', 'perform']);
  if (!enqueue && !perform) throw invalid('use', 'the middleware has neither enqueue nor perform');
  return { enqueue, perform };
}

/** Middleware gets copies of the args and options, so the caller may change its own however long middleware takes. */
export function toEnqueuedJob(name: unknown, args: Payload, options: unknown): EnqueuedJob {
  if (options != null && !isRecord(options)) throw invalid('options', `${show(options)} is not an object`);
  return { name: check.text(name, 'the job name'), args: decode(args), options: { ...options }, meta: {} };
}

const isText = (value: unknown): boolean => typeof value === 'string' && value.isWellFormed();

/** Checks the `meta` that middleware has left on a job. Returns a copy, or nothing if it is empty. */
export function checkMeta(meta: unknown): Record<string, string> | undefined {
  if (!isRecord(meta) || !Object.entries(meta).flat().every(isText)) {
    throw invalid('meta', 'it must be an object of strings');
  }
  if (JSON.stringify(meta).length > MAX_META_LENGTH) {
    throw invalid('meta', `it is over ${MAX_META_LENGTH} characters; put large values in the args`);
  }
  return Object.keys(meta).length > 0 ? ({ ...meta } as Record<string, string>) : undefined;
}

/** Runs `store` inside each middleware in turn. One that returns a receipt overrides whatever lies inside it. */
export async function throughMiddleware(
  middlewares: EnqueueMiddleware[],
  job: EnqueuedJob,
  store: () => Promise<Receipt>,
): Promise<Receipt> {
  const runFrom = async (index: number): Promise<Receipt> => {
    const middleware = middlewares[index];
    if (!middleware) return store();
    let inner: Promise<Receipt> | undefined;
    const answer = await middleware(job, () => {
      inner = runFrom(index + 1);
      // The middleware may not await it, and it must not count as an unhandled rejection before we do.
      inner.catch(() => {});
      return inner;
    });
    if (isRecord(answer) && typeof answer.id === 'string') return answer as unknown as Receipt;
    if (inner) return inner;
    const problem = `an enqueue middleware neither called next nor threw, so the job ${show(job.name)} was not stored`;
    throw invalid('use', problem);
  };
  return runFrom(0);
}
