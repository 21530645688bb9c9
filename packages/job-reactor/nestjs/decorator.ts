// `@Job` only marks a method. `discovery.ts` makes jobs of the marks, for each app that has the class as a provider.
import { invalid, show } from '../../core/index.ts';
import type { AnyArgs, JobOptions } from '../../node/index.ts';

export interface JobMark {
  method: string | symbol;
  name: string;
  options: unknown;
}

/** The marks are on the prototype and not on the method, which another decorator may replace with a wrapper. */
const MARKS = Symbol.for('job-reactor.nestjs.marks.1');

function ownMarks(prototype: object): JobMark[] {
  return (Object.getOwnPropertyDescriptor(prototype, MARKS)?.value as JobMark[] | undefined) ?? [];
}

/** Makes a method of a provider or a controller the handler of a job. It is called with `(args, ctx)`. */
export function Job<Input = AnyArgs, Args = Input>(
  name: string,
  options: Omit<JobOptions<Input, Args>, 'defer' | 'defaults'> = {},
): MethodDecorator {
  return (prototype, method, descriptor) => {
    if (typeof prototype !== 'object' || typeof descriptor?.value !== 'function') {
      throw invalid(`@Job(${show(name)})`, 'it goes on a method that is not static, with experimentalDecorators on');
    }
    const value = [...ownMarks(prototype), { method, name, options }];
    Object.defineProperty(prototype, MARKS, { value, configurable: true });
  };
}

/** A prototype's own and inherited marks. A subclass that marks a method replaces its parent's marks on that method. */
export function marksOf(prototype: object | null | undefined): JobMark[] {
  if (!prototype) return [];
  const own = ownMarks(prototype);
  const inherited = marksOf(Object.getPrototypeOf(prototype) as object | null);
  return [...inherited.filter(({ method }) => !own.some((mark) => mark.method === method)), ...own];
}
