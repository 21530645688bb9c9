// The jobs that this process defines.
import { dirname } from 'node:path';
import { unescape } from 'node:querystring';
import { fileURLToPath } from 'node:url';
import {
  backoff,
  check,
  checkEnqueueOptions,
  doubtAbout,
  invalid,
  isRecord,
  JobReactorError,
  type Limits,
  maxAttempts,
  nearest,
  positiveDuration,
  type RetryDelay,
  show,
} from '../../core/index.ts';
import type { Callback, Errback, Handler, Hooks, Schema } from '../types.ts';

export interface Definition {
  name: string;
  handler: Handler;
  args?: Schema;
  maxAttempts?: number;
  timeout?: number;
  backoff?: RetryDelay;
  defer?: boolean;
  hooks?: Hooks;
  onFailure?: 'fail' | 'pause';
  limits?: Limits;
  /** The file and line that defined it. */
  site: string;
  /** A likely mistake in its options, for a node to log as it starts. */
  doubt: string | undefined;
  chain: Chain;
}

/** Kept apart from the job, since the file that adds a callback may load first. */
export interface Chain {
  callbacks: Array<{ label: string | undefined; run: Callback }>;
  errbacks: Array<{ label: string | undefined; run: Errback }>;
  site: string;
}

interface Registry {
  jobs: Map<string, Definition>;
  chains: Map<string, Chain>;
  listeners: Set<() => void>;
  /** The files that have defined something, whichever loader ran them. */
  files: Set<string>;
  /** This is a thread of `defer`. */
  deferred?: boolean;
}

// A job file may load another copy of this package than its node did, as when jr-node is installed globally.
export const registry = ((globalThis as Record<symbol, unknown>)[Symbol.for('job-reactor.definitions.1')] ??= {
  jobs: new Map(),
  chains: new Map(),
  listeners: new Set(),
  files: new Set(),
}) as Registry;

const hook = check.callable<() => unknown>();
const jobOptions = check.shape({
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
});

/** The first frame of the stack that is outside this package. In a bundle there is none, and the stack must do. */
function callSite(): string {
  const ours = import.meta.url?.endsWith('/definitions/define.js')
    ? dirname(dirname(dirname(fileURLToPath(import.meta.url))))
    : undefined;
  const frames = (new Error().stack ?? '')
    .split('\n')
    .slice(1)
    .map((line) => line.replace(/^\s*at (.*\()?(file:\/\/)?|\)$/g, ''));
  const site = ours && frames.find((frame) => !frame.startsWith(ours) && frame !== '<anonymous>');
  if (site) registry.files.add(unescape(site.replace(/(\?[^/]*)?:\d+:\d+$/, '')));
  return site || frames.slice(0, 5).join(' < ');
}

function chainOf(name: string): Chain {
  let chain = registry.chains.get(name);
  if (!chain) registry.chains.set(name, (chain = { callbacks: [], errbacks: [], site: callSite() }));
  return chain;
}

export function define(jobName: unknown, options: unknown, handler: unknown): Definition {
  const name = check.text(jobName, 'the job name');
  const path = `job(${show(name)})`;
  if (typeof handler !== 'function') throw invalid(path, `its handler is ${show(handler)}, not a function`);
  if (!isRecord(options)) throw invalid(path, `its options are ${show(options)}, not an object`);
  const { rateLimit, concurrency, defaults: _, ...rest } = jobOptions(options, path);
  const rate = rateLimit && { ...rateLimit, name: rateLimit.name ?? name };
  if (rate) checkSharedRate(name, rate, path);

  const site = callSite();
  const earlier = registry.jobs.get(name);
  // The same line again is its module being reloaded, as a development server does.
  if (earlier?.site === site) registry.chains.delete(name);
  else if (earlier)
    throw new JobReactorError(
      'DUPLICATE_DEFINITION',
      `the job ${show(name)} is defined twice: at ${earlier.site} and at ${site}`,
    );

  const limits = rate || concurrency ? { concurrency, rate } : undefined;
  const doubt = doubtAbout(options, `${path}.`);
  const chain = chainOf(name);
  const definition: Definition = { ...rest, name, handler: handler as Handler, limits, site, doubt, chain };
  registry.jobs.set(name, definition);
  for (const listener of registry.listeners) listener();
  return definition;
}

function checkSharedRate(name: string, rate: NonNullable<Limits['rate']>, path: string): void {
  for (const other of registry.jobs.values()) {
    const theirs = other.limits?.rate;
    if (other.name === name || theirs?.name !== rate.name || (theirs.max === rate.max && theirs.per === rate.per))
      continue;
    throw invalid(
      `${path}.rateLimit`,
      `it shares the name ${show(rate.name)} with the job ${show(other.name)}, so max and per must be the same`,
    );
  }
}

export function extendChain(kind: 'callbacks' | 'errbacks', jobName: unknown, label: unknown, run: unknown): void {
  const name = check.text(jobName, 'the job name');
  const path = `${kind === 'callbacks' ? 'jobCallback' : 'jobErrback'}(${show(name)})`;
  chainOf(name)[kind].push({
    label: label === undefined ? undefined : check.text(label, path),
    run: check.callable<Callback>()(run, path),
  });
}

/** A callback for a job that nobody defines is most likely a misspelling. */
export function strayChains(): string[] {
  return [...registry.chains]
    .filter(([name]) => !registry.jobs.has(name))
    .map(([name, { site }]) => {
      const guess = nearest(name, registry.jobs.keys());
      return `${site} adds to the job ${show(name)}, which is not defined${guess ? `; did you mean ${show(guess)}?` : ''}`;
    });
}
