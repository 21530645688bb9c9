// Checks a job's args against its `args` schema: on the node before each attempt, and at enqueue by a typed definition.
import { JobReactorError, show, withRequestedOutcome } from '../../core/index.ts';
import type { Schema, SchemaResult } from '../types.ts';

function outputOf(name: string, result: SchemaResult<unknown>): unknown {
  if (!result.issues) return result.value;
  const problems = result.issues.slice(0, 5).map(({ path = [], message }) => {
    const keys = path.map((part) => `.${String(typeof part === 'object' ? part.key : part)}`);
    return `args${keys.join('')}: ${message}`;
  });
  // Fatal, because a retry would have the same args.
  throw withRequestedOutcome(
    new JobReactorError('INVALID_ARGS', `the args of ${show(name)} do not fit its schema: ${problems.join('; ')}`),
    { type: 'fatal' },
  );
}

/** The schema's output for these args. It is a promise only if the schema is asynchronous. */
export function validate(name: string, schema: Schema, args: unknown): unknown {
  const result = schema['~standard'].validate(args);
  return 'then' in result ? result.then((settled) => outputOf(name, settled)) : outputOf(name, result);
}
