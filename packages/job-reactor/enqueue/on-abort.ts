const listening = new WeakMap<AbortSignal, { callbacks: Set<() => void>; listener: () => void }>();

/**
 * Returns a function that takes the callback off again. One signal may cancel any number of jobs, so they share a
 * listener: Node warns of a leak at the eleventh, and looks through them all to add or remove one.
 */
export function onAbort(signal: AbortSignal, callback: () => void): () => void {
  const shared = listening.get(signal);
  const callbacks = (shared?.callbacks ?? new Set<() => void>()).add(callback);
  const listener = shared?.listener ?? ((): void => callbacks.forEach((each) => each()));
  if (!shared) {
    listening.set(signal, { callbacks, listener });
    signal.addEventListener('abort', listener);
  }
  return () => {
    if (!callbacks.delete(callback) || callbacks.size > 0) return;
    listening.delete(signal);
    signal.removeEventListener('abort', listener);
  };
}
