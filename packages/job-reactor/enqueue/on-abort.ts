// One signal may cancel any number of jobs. They share one listener on it, since Node warns of a leak at the eleventh,
// and looks through them all to add or remove one.

interface SharedListener {
  callbacks: Set<() => void>;
  listener: () => void;
}

const listeners = new WeakMap<AbortSignal, SharedListener>();

function listenTo(signal: AbortSignal): SharedListener {
  const callbacks = new Set<() => void>();
  const shared = { callbacks, listener: (): void => callbacks.forEach((callback) => callback()) };
  listeners.set(signal, shared);
  signal.addEventListener('abort', shared.listener);
  return shared;
}

/** Returns a function that takes the callback off again. */
export function onAbort(signal: AbortSignal, callback: () => void): () => void {
  const { callbacks, listener } = listeners.get(signal) ?? listenTo(signal);
  callbacks.add(callback);
  return () => {
    const wasListening = callbacks.delete(callback);
    if (!wasListening || callbacks.size > 0) return;
    listeners.delete(signal);
    signal.removeEventListener('abort', listener);
  };
}
