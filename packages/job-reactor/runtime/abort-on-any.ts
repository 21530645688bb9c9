import { systemClock } from '../../core/index.ts';

/** `AbortSignal.any` will not do: on Node 20, a timeout signal given to it can be collected before it fires. */
export function abortOnAny(signals: AbortSignal[], timeout?: number): { signal: AbortSignal; release(): void } {
  const controller = new AbortController();
  const abort = (): void => controller.abort();
  const cancelTimeout = timeout === undefined ? undefined : systemClock.after(timeout, abort);
  if (signals.some(({ aborted }) => aborted)) abort();
  for (const signal of signals) signal.addEventListener('abort', abort);
  return {
    signal: controller.signal,
    release() {
      cancelTimeout?.();
      for (const signal of signals) signal.removeEventListener('abort', abort);
    },
  };
}
