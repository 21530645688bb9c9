const pending: Array<() => unknown> = [];

/** Runs `undo` when the current test ends, or with the file if no test is running. The latest runs first. */
export function onCleanup(undo: () => unknown): void {
  pending.push(undo);
}

/** Returns a function that undoes all that is registered from now on. One failure does not stop the rest. */
export function cleanupScope(): () => Promise<void> {
  const start = pending.length;
  return async () => {
    const errors: unknown[] = [];
    for (const undo of pending.splice(start).toReversed()) {
      try {
        await undo();
      } catch (error) {
        errors.push(error);
      }
    }
    if (errors.length > 0) throw errors.length === 1 ? errors[0] : new AggregateError(errors, 'clean-up failed');
  };
}
