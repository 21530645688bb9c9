// The way behind a `JobReactor`'s public methods, for `jr-node` and the test kit.
import { JobReactorError } from '../../core/index.ts';
import type { Runtime } from './runtime.ts';
import type { ReactorState } from './state.ts';

export interface Internals {
  readonly state: ReactorState;
  /** The test kit puts its own here for the length of a test. */
  runtime: Runtime;
}

/**
 * `JR` may have been made by another copy of this package, so the key is a symbol that all copies share. Raise its
 * number with any change to `Internals`, or to the public members of `Runtime`.
 */
const INTERNALS = Symbol.for('job-reactor.internals.2');

export function exposeInternals(reactor: object, internals: Internals): void {
  Object.defineProperty(reactor, INTERNALS, { value: internals });
}

export function internalsOf(reactor: object): Internals {
  const internals = Reflect.get(reactor, INTERNALS) as Internals | undefined;
  if (internals) return internals;
  const message = 'another version of job-reactor was loaded first in this process; use one version';
  throw new JobReactorError('VERSION_MISMATCH', message);
}
