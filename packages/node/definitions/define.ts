// What `job()`, `jobBatch()`, `jobCallback()` and `jobErrback()` do: check their arguments, and add to the registry.
import {
  backoff,
  check,
  checkEnqueueOptions,
  millisecondsWarning,
  invalid,
  isRecord,
  JobReactorError,
  type Limits,
  maxAttempts,
  nearest,
  positiveDuration,
  retryDelayOf,
  show,
} from '../../core/index.ts';
import { BATCH_FIELDS, DEFAULT_BATCH_SIZE } from '../batch/options.ts';
import type { Callback, Errback, Handler, Schema } from '../types.ts';
import { recordCallSite } from './call-site.ts';
import type { DefinitionSet } from './definition-set.ts';
import { addLink, checkRedefinition, reloadChain, reloadedFileOf } from './redefinition.ts';
import { type Chain, type Definition, registry } from './registry.ts';

/** The function that defines a job. */
export type JobKind = 'job' | 'jobBatch';

const hook = check.callable<() => unknown>();
const JOB_FIELDS = {
  args: check.satisfying<Schema>(
    'a schema, such as one of zod',
    (value) => typeof (value as Schema | null)?.['~standard']?.validate === 'function',
  ),
  maxAttempts,
  timeout: positiveDuration,
  backoff,
  defer: check.boolean,
  rateLimit: check.shape({ max: check.integer(1, 1_000_000), per: positiveDuration, name: check.text }, 'max', 'per'),
  concurrency: check.integer(1, 1_000_000),
  hooks: check.shape({ before: hook, success: hook, error: hook, after: hook, failure: hook }),
  onFailure: check.oneOf('fail', 'pause'),
  defaults: checkEnqueueOptions,
};
const jobOptions = check.shape(JOB_FIELDS);
const batchOptions = check.shape({ ...JOB_FIELDS, ...BATCH_FIELDS });

/** Only a node from a copy of this package that knows nothing of batches would call this. */
function refuseUnbatched(): never {
  throw new JobReactorError('UNSUPPORTED', 'this node is too old to run a jobBatch; upgrade its job-reactor');
}

/** Checks a job by itself, and against the `others` that a node would run beside it. */
function checkJob(
  jobName: unknown,
  options: unknown,
  handler: unknown,
  others: Iterable<Definition>,
  kind: JobKind = 'job',
): Omit<Definition, 'site' | 'chain'> {
  const name = check.text(jobName, 'the job name');
  const path = `${kind}(${show(name)})`;
  if (typeof handler !== 'function') throw invalid(path, `its handler is ${show(handler)}, not a function`);
  if (!isRecord(options)) throw invalid(path, `its options are ${show(options)}, not an object`);
  const isBatch = kind === 'jobBatch';
  const checked: ReturnType<typeof batchOptions> = (isBatch ? batchOptions : jobOptions)(options, path);
  const { rateLimit, concurrency, backoff: policy, defaults, size = DEFAULT_BATCH_SIZE, wait = 0, ...rest } = checked;
  if (isBatch && defaults?.defer) BATCH_FIELDS.defer(defaults.defer, `${path}.defaults.defer`);
  const rate = rateLimit && { ...rateLimit, name: rateLimit.name ?? name };
  if (rate) checkSharedRate(name, rate, path, others);
  return {
    ...rest,
    name,
    handler: isBatch ? refuseUnbatched : (handler as Handler),
    batch: isBatch ? { size, wait, handler: handler as () => unknown } : undefined,
    limits: rate || concurrency ? { concurrency, rate } : undefined,
    backoff: policy ? retryDelayOf(policy, `${path}.backoff`) : undefined,
    // As they were given, since each enqueue checks them again.
    defaults: defaults && (options.defaults as Definition['defaults']),
    optionsWarning: millisecondsWarning(options, `${path}.`),
  };
}

/** Adds a job that only the nodes of one `JobReactor` run. `site` says where it is, for errors. */
export function defineOwn(set: DefinitionSet, name: unknown, options: unknown, handler: unknown, site: string): void {
  const checked = checkJob(name, options, handler, set.all());
  set.add({ ...checked, site, chain: chainOf(checked.name, site) });
}

/** Adds a job, and tells the running nodes of it. */
export function define(jobName: unknown, options: unknown, handler: unknown, kind?: JobKind): Definition {
  const checked = checkJob(jobName, options, handler, registry.jobs.values(), kind);
  const { name } = checked;
  const callSite = recordCallSite();
  const earlier = registry.jobs.get(name);
  const clash = earlier && checkRedefinition(earlier, callSite);
  if (earlier) reloadChain(earlier);

  const site = callSite.text;
  const definition: Definition = { ...checked, site, callSite, clash, chain: chainOf(name, site) };
  registry.jobs.set(name, definition);
  for (const listener of registry.listeners) listener();
  return definition;
}

function chainOf(name: string, site: string): Chain {
  const chain = registry.chains.get(name) ?? { callbacks: [], errbacks: [], site };
  registry.chains.set(name, chain);
  return chain;
}

/** Jobs that share a rate limit by its name must agree on its figures. */
function checkSharedRate(
  name: string,
  rate: NonNullable<Limits['rate']>,
  path: string,
  others: Iterable<Definition>,
): void {
  for (const other of others) {
    const theirs = other.limits?.rate;
    if (other.name === name || theirs?.name !== rate.name) continue;
    if (theirs.max === rate.max && theirs.per === rate.per) continue;
    throw invalid(
      `${path}.rateLimit`,
      `it shares the name ${show(rate.name)} with the job ${show(other.name)}, so max and per must be the same`,
    );
  }
}

/** Adds a callback or an errback to a job, which need not be defined yet. */
export function extendChain(kind: 'callbacks' | 'errbacks', jobName: unknown, label: unknown, run: unknown): void {
  const name = check.text(jobName, 'the job name');
  const path = `${kind === 'callbacks' ? 'jobCallback' : 'jobErrback'}(${show(name)})`;
  const site = recordCallSite();
  addLink<Callback | Errback>(chainOf(name, site.text)[kind], {
    label: label === undefined ? undefined : check.text(label, path),
    run: check.callable<Callback>()(run, path),
    file: reloadedFileOf(site),
  });
}

/** A warning for each job that has callbacks or errbacks but no definition, which is most likely a misspelling. */
export function strayChains(set: DefinitionSet): string[] {
  const names = set.all().map(({ name }) => name);
  return [...registry.chains]
    .filter(([name, { callbacks, errbacks }]) => !set.get(name) && callbacks.length + errbacks.length > 0)
    .map(([name, { site }]) => {
      const guess = nearest(name, names);
      const hint = guess ? `; did you mean ${show(guess)}?` : '';
      return `${site} adds to the job ${show(name)}, which is not defined${hint}`;
    });
}
