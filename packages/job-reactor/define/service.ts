// `service`: makes a job of each method of an object, so that `mailer.later().send(…)` enqueues the call.
import { check, type EnqueueOptions, FatalError, invalid, type Receipt, show } from '../../core/index.ts';
import type { JobOptions } from '../../node/index.ts';
import { job } from './job.ts';

type Later<Methods> = {
  [Name in keyof Methods as Methods[Name] extends (...args: never[]) => unknown ? Name : never]: Methods[Name] extends (
    ...args: infer Args
  ) => unknown
    ? (...args: Args) => Promise<Receipt>
    : never;
};

/** The object itself, and `later`, whose methods enqueue a call in place of making it. */
export type Service<Methods> = Methods & { later(options?: EnqueueOptions): Later<Methods> };

/** The names of the object's own and inherited methods. Getters are not called. */
function methodsOf(object: object): string[] {
  const seen = new Set(['constructor']);
  const methods: string[] = [];
  let holder: object | null = object;
  while (holder && holder !== Object.prototype && holder !== Function.prototype) {
    for (const [name, { value }] of Object.entries(Object.getOwnPropertyDescriptors(holder))) {
      if (!seen.has(name) && typeof value === 'function') methods.push(name);
      seen.add(name);
    }
    holder = Object.getPrototypeOf(holder) as object | null;
  }
  return methods;
}

/** Makes each method a job named `name.method`, whose args are `{ args: [...] }`. The object never travels. */
export function service<Methods extends object>(
  name: string,
  object: Methods,
  options: Omit<JobOptions, 'args'> = {},
): Service<Methods> {
  const path = `service(${show(check.text(name, 'the service name'))})`;
  const methods = Object(object) === object ? methodsOf(object) : [];
  if (methods.length === 0) throw invalid(path, `${show(object)} has no methods`);
  if ('later' in object) throw invalid(path, 'the object has a "later" of its own; rename that');
  const target = object as Record<string, (...args: unknown[]) => unknown>;
  const jobs = methods.map((method) => {
    const definition = job(`${name}.${method}`, options, ({ args = [] }) => {
      if (!Array.isArray(args)) throw new FatalError(`the args of ${name}.${method} must be { args: [...] }`);
      return target[method]!(...(args as unknown[]));
    });
    return { method, definition };
  });
  const later = (own?: EnqueueOptions): unknown =>
    Object.fromEntries(
      jobs.map(({ method, definition }) => [method, (...args: unknown[]) => definition.enqueue({ args }, own)]),
    );
  // A proxy, since the object may be frozen and so cannot be given `later`. Methods are bound to the object itself,
  // since only that has its private fields.
  return new Proxy(Object.create(object) as Service<Methods>, {
    get: (_, key) => {
      const value: unknown = key === 'later' ? later : Reflect.get(object, key);
      return typeof value === 'function' ? value.bind(object) : value;
    },
    set: (_, key, value) => Reflect.set(object, key, value),
  });
}
