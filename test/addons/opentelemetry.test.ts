import { randomUUID } from 'node:crypto';
import { setImmediate } from 'node:timers/promises';
import { context, propagation, SpanKind, SpanStatusCode, trace } from '@opentelemetry/api';
import { AsyncLocalStorageContextManager } from '@opentelemetry/context-async-hooks';
import { CompositePropagator, W3CBaggagePropagator, W3CTraceContextPropagator } from '@opentelemetry/core';
import { BasicTracerProvider, InMemorySpanExporter, SimpleSpanProcessor } from '@opentelemetry/sdk-trace-base';
import { job, JobReactor, RetryJob } from 'job-reactor';
import { openTelemetry } from 'job-reactor/opentelemetry';
import { beforeEach, expect, test } from 'vitest';
import { eachStorage, freePort, onCleanup, until } from '../support/index.ts';

const exporter = new InMemorySpanExporter();
trace.setGlobalTracerProvider(new BasicTracerProvider({ spanProcessors: [new SimpleSpanProcessor(exporter)] }));
context.setGlobalContextManager(new AsyncLocalStorageContextManager().enable());
propagation.setGlobalPropagator(
  new CompositePropagator({ propagators: [new W3CTraceContextPropagator(), new W3CBaggagePropagator()] }),
);
const tracer = trace.getTracer('test');

const named = (name) => exporter.getFinishedSpans().filter((span) => span.name === name);
const spans = (name, count = 1) => until(() => named(name).length >= count && named(name));
const idOf = (span) => span.spanContext().spanId;
const parentOf = (span) => span.parentSpanContext?.spanId;

job('query', async () => {
  await setImmediate();
  tracer.startSpan('select').end();
  return {
    traceId: trace.getActiveSpan()?.spanContext().traceId,
    tenant: propagation.getActiveBaggage()?.getEntry('tenant')?.value,
  };
});
job('flaky', { backoff: 0 }, (_args, ctx) => {
  if (ctx.attempt === 1) throw new RangeError('not yet');
});
const postponed = new Set();
job('postpone', (_args, ctx) => {
  if (postponed.has(ctx.id)) return;
  postponed.add(ctx.id);
  throw new RetryJob({ after: 0 });
});
job('parent', async (_args, ctx) => {
  ctx.spawn('query');
  await ctx.enqueue('query');
});

job('throttles', () => {
  throw new RetryJob({ after: '1h', throttle: true });
});

test('a wrong option is named', () => {
  expect(() => openTelemetry({ tracerProvider: tracer as never })).toThrow(/tracerProvider: .* not a tracer provider/);
});

eachStorage((storage) => {
  let app: JobReactor;

  beforeEach(async () => {
    const settings = { ...storage.settings, port: await freePort(), logLevel: 'silent' as const };
    const worker = new JobReactor(settings);
    app = new JobReactor(settings);
    for (const reactor of [app, worker]) reactor.use(openTelemetry());
    onCleanup(() => Promise.all([app.stop(), worker.stop()]));
    await app.startDistributor();
    await worker.startNode({ name: 'worker' });
    exporter.reset();
  });

  test('a trace and its baggage run from the request, through the enqueue and the job, to the spans inside it', async () => {
    const id = randomUUID();
    const request = tracer.startSpan('request');
    const baggage = propagation.createBaggage({ tenant: { value: 'acme' } });
    const active = propagation.setBaggage(trace.setSpan(context.active(), request), baggage);

    const result = await context.with(active, () => app.call('query', { card: 'secret' }, { id, queue: 'mail' }));

    expect(result).toEqual({ traceId: request.spanContext().traceId, tenant: 'acme' });
    const [[send], [process], [select]] = [await spans('send query'), await spans('process query'), named('select')];
    expect([send, process, select].map(parentOf)).toEqual([request, send, process].map(idOf));
    const shared = {
      'messaging.system': 'job-reactor',
      'messaging.destination.name': 'mail',
      'messaging.message.id': id,
    };
    expect(send).toMatchObject({ kind: SpanKind.PRODUCER, attributes: shared });
    expect(process).toMatchObject({
      kind: SpanKind.CONSUMER,
      attributes: { ...shared, 'job_reactor.node.name': 'worker' },
    });
    expect(JSON.stringify([send!.attributes, process!.attributes])).not.toContain('secret');
  });

  test('an attempt that asks for a throttle says so, and is no error', async () => {
    await app.enqueue('throttles');
    const [span] = await spans('process throttles');
    expect(span!.attributes).toMatchObject({ 'job_reactor.job.verdict': 'retry', 'job_reactor.job.throttle': true });
    expect(span!.status.code).toBe(SpanStatusCode.UNSET);
  });

  test('jobs in one batch keep their own traces', async () => {
    const calls = Array.from({ length: 20 }, () =>
      tracer.startActiveSpan('request', async (span) => {
        expect(await app.call('query', {})).toMatchObject({ traceId: span.spanContext().traceId });
      }),
    );
    await Promise.all(calls);
  });

  test('each attempt is a span, and a failed one records its error', async () => {
    await app.call('flaky', {});
    const [[send], [first, second]] = [await spans('send flaky'), await spans('process flaky', 2)];
    expect([first, second].map(parentOf)).toEqual([idOf(send), idOf(send)]);
    expect(first).toMatchObject({
      status: { code: SpanStatusCode.ERROR, message: 'not yet' },
      attributes: { 'job_reactor.job.attempt': 1, 'error.type': 'RangeError' },
      events: [{ name: 'exception' }],
    });
    expect(second).toMatchObject({
      status: { code: SpanStatusCode.UNSET },
      attributes: { 'job_reactor.job.attempt': 2 },
    });
  });

  test('asking to run again is not an error', async () => {
    await app.call('postpone', {});
    expect((await spans('process postpone', 2))[0]).toMatchObject({
      status: { code: SpanStatusCode.UNSET },
      attributes: { 'job_reactor.job.verdict': 'retry' },
    });
  });

  test('a refused enqueue still rejects, and marks its span', async () => {
    // Args are captured before any middleware runs, so this one has no span.
    await expect(app.enqueue('query', { fn() {} })).rejects.toMatchObject({ code: 'INVALID_VALUE' });
    await expect(app.enqueue('query', {}, { after: 'soon' })).rejects.toMatchObject({ code: 'INVALID_OPTION' });
    expect(named('send query')).toMatchObject([{ status: { code: SpanStatusCode.ERROR } }]);
  });

  test('children, flows and bulk adds stay in the trace', async () => {
    const traceId = await tracer.startActiveSpan('request', async (span) => {
      const flow = app.flow();
      flow.add('query', {}, { needs: flow.add('query', {}) });
      await Promise.all([app.call('parent', {}), flow.enqueue(), app.enqueueMany([{ name: 'query', args: {} }])]);
      return span.spanContext().traceId;
    });
    expect((await spans('process query', 5)).map((span) => span.spanContext().traceId)).toEqual(Array(5).fill(traceId));
  });

  test('each run of a recurring job starts a trace', async () => {
    await app.enqueue('query', {}, { period: '20ms' });
    const runs = await spans('process query', 2);
    expect(runs.slice(0, 2).map(parentOf)).toEqual([undefined, undefined]);
  });
});
