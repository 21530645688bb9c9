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
import { check, isRecord, toError, requestedOutcomeOf } from '../core/index.ts';
import type { Middleware } from './enqueue/middleware.ts';

export interface OpenTelemetryOptions {
  /** Default: the global one. */
  tracerProvider?: TracerProvider;
  /** Default: the global one. */
  propagator?: TextMapPropagator;
}

function having<T>(method: string, wanted: string): check.Check<T> {
  return check.satisfying(wanted, (value) => isRecord(value) && typeof value[method] === 'function');
}

const checkOptions = check.shape({
  tracerProvider: having<TracerProvider>('getTracer', 'a tracer provider'),
  propagator: having<TextMapPropagator>('inject', 'a propagator'),
});

function describe(operation: 'send' | 'process', name: string, queue = 'default'): Attributes {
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
    const verdict = requestedOutcomeOf(thrown)?.type;
    if (verdict) span.setAttribute('job_reactor.job.verdict', verdict);
    // A job that pauses, cancels itself or asks to run again has not gone wrong.
    if (!verdict || verdict === 'fatal') {
      const error = toError(thrown);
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
  const { tracerProvider = trace, propagator = propagation } = checkOptions(options, '');
  const tracer = tracerProvider.getTracer('job-reactor');

  return {
    enqueue(job, next) {
      const attributes = describe('send', job.name, job.options.queue);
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
      // Not from the active context: jobs start in batches, so that one may belong to another job.
      const parent = propagator.extract(ROOT_CONTEXT, ctx.meta, defaultTextMapGetter);
      const attributes = {
        ...describe('process', ctx.name, ctx.queue),
        'messaging.message.id': ctx.id,
        'job_reactor.job.attempt': ctx.attempt,
        'job_reactor.node.name': ctx.node,
      };
      const span = tracer.startSpan(`process ${ctx.name}`, { kind: SpanKind.CONSUMER, attributes }, parent);
      return inSpan(span, parent, () => next());
    },
  };
}
