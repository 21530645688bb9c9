// The `job-reactor/opentelemetry` entry.
import {
  type Attributes,
  context,
  type Context,
  defaultTextMapGetter,
  defaultTextMapSetter,
  propagation,
  ROOT_CONTEXT,
  type Span,
  SpanKind,
  SpanStatusCode,
  type TextMapPropagator,
  trace,
  type TracerProvider,
} from '@opentelemetry/api';
import { check, decodeError, encodeError, hasCode, hasMethods, requestedOutcomeOf } from '../core/index.ts';
import type { Middleware } from './enqueue/middleware.ts';

export interface OpenTelemetryOptions {
  /** Default: the global one. */
  tracerProvider?: TracerProvider;
  /** Default: the global one. */
  propagator?: TextMapPropagator;
}

const checkOptions = check.shape({
  tracerProvider: check.satisfying<TracerProvider>('a tracer provider', (value) => hasMethods(value, 'getTracer')),
  propagator: check.satisfying<TextMapPropagator>('a propagator', (value) => hasMethods(value, 'inject')),
});

function attributesOf(operation: 'send' | 'process', name: string, queue = 'default'): Attributes {
  return {
    'messaging.system': 'job-reactor',
    'messaging.operation.type': operation,
    'messaging.operation.name': operation,
    'messaging.destination.name': queue,
    'job_reactor.job.name': name,
  };
}

/** Runs `work` with the span active, and ends the span as the work did. */
async function inSpan<T>(span: Span, parent: Context, work: (active: Context) => T | Promise<T>): Promise<T> {
  const active = trace.setSpan(parent, span);
  try {
    return await context.with(active, work, undefined, active);
  } catch (thrown) {
    const outcome = requestedOutcomeOf(thrown);
    if (outcome?.type === 'retry' && outcome.throttle) span.setAttribute('job_reactor.job.throttle', true);
    const verdict = outcome?.type === 'throttleGroup' ? undefined : outcome?.type;
    const requested = hasCode(thrown, 'JOB_WAITING') ? 'wait' : verdict;
    if (requested) span.setAttribute('job_reactor.job.verdict', requested);
    // A job that waits, pauses, cancels itself or asks to run again has not gone wrong.
    if (!requested || requested === 'fatal') {
      // The copy has its credentials masked.
      const error = decodeError(encodeError(thrown));
      span.recordException(error);
      span.setAttribute('error.type', error.name);
      span.setStatus({ code: SpanStatusCode.ERROR, message: error.message });
    }
    throw thrown;
  } finally {
    span.end();
  }
}

/** A plugin for `JR.use`, in the app and in the nodes: a span for each enqueue, and under it one for each attempt. */
export function openTelemetry(options: OpenTelemetryOptions = {}): Middleware {
  const { tracerProvider = trace, propagator = propagation } = checkOptions(options);
  const tracer = tracerProvider.getTracer('job-reactor');

  return {
    enqueue(job, next) {
      const attributes = attributesOf('send', job.name, job.options.queue);
      const span = tracer.startSpan(`send ${job.name}`, { kind: SpanKind.PRODUCER, attributes });
      return inSpan(span, context.active(), async (active) => {
        // A recurring job would grow one trace for ever, so each of its runs starts its own.
        const recurs = job.options.period !== undefined || job.options.cron !== undefined;
        if (!recurs) propagator.inject(active, job.meta, defaultTextMapSetter);
        const receipt = await next();
        span.setAttributes({ 'messaging.message.id': receipt.id, 'job_reactor.job.duplicate': receipt.duplicate });
        return receipt;
      });
    },

    perform(ctx, next) {
      // Jobs start in batches, so the active context may be another job's. Start from the root instead.
      const parent = propagator.extract(ROOT_CONTEXT, ctx.meta, defaultTextMapGetter);
      const attributes = {
        ...attributesOf('process', ctx.name, ctx.queue),
        'messaging.message.id': ctx.id,
        'job_reactor.job.attempt': ctx.attempt,
        'job_reactor.node.name': ctx.node,
      };
      const span = tracer.startSpan(`process ${ctx.name}`, { kind: SpanKind.CONSUMER, attributes }, parent);
      return inSpan(span, parent, () => next());
    },
  };
}
