import { constants } from 'node:os';
import { basename } from 'node:path';

/** A second signal within this time of the first may be npm's copy of it. */
const ECHO_MS = 500;

/**
 * Under `npx jr-node` or an npm script, a Ctrl-C (or systemd's SIGTERM to the whole unit) arrives twice: once
 * directly, and once passed on by npm.
 */
function signalsAreEchoed(): boolean {
  const command = basename(process.argv[1] ?? '', '.js');
  return (process.env.npm_lifecycle_script ?? '').split(/[^\w-]+/).includes(command);
}

/** The first SIGTERM or SIGINT calls `stop`. The next ends the process at once. */
export function onStopSignal(stop: (signal: NodeJS.Signals) => void): void {
  let firstAt: number | undefined;
  const onSignal = (signal: NodeJS.Signals): void => {
    if (firstAt === undefined) {
      firstAt = performance.now();
      return stop(signal);
    }
    if (signalsAreEchoed() && performance.now() - firstAt < ECHO_MS) return;
    process.exit(128 + constants.signals[signal]);
  };
  process.on('SIGTERM', onSignal).on('SIGINT', onSignal);
}

export function whenAborted(signal: AbortSignal): Promise<void> {
  return new Promise((resolve) => {
    if (signal.aborted) resolve();
    else signal.addEventListener('abort', () => resolve(), { once: true });
  });
}
